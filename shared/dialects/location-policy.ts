import { z } from "zod";
import { quote } from "../errors.js";
import { FOOTPRINTS, type Footprint, type FootprintType, type LocationPolicy } from "../policy/location.js";
import { keyword } from "./content-object.js";

const simple = Object.entries(FOOTPRINTS).map(([type, { valid, example }]) => {
  const error = (issue: { input?: unknown }) =>
    `${quote(String(issue.input))} is not a valid ${type}, such as "${example}"`;
  return z
    .object({ "footprint-type": z.literal(type), "footprint-value": z.array(keyword.refine(valid, { error })) })
    .transform((footprint): Footprint[] => [{ type: type as FootprintType, values: footprint["footprint-value"] }]);
});

/** RFC 9388 §2.2 */
const union = z
  .object({ "footprint-type": z.literal("footprintunion"), "footprint-value": z.lazy(() => Footprints) })
  .transform((footprint) => footprint["footprint-value"]);

const types = [...Object.keys(FOOTPRINTS), "footprintunion"];

const Footprints: z.ZodType<Footprint[]> = z
  .array(
    z.looseObject({ "footprint-type": keyword }).pipe(
      z.discriminatedUnion("footprint-type", [union, ...simple], {
        error: (issue) => `${quote(String(Object(issue.input)["footprint-type"]))} is not one of: ${types.join(", ")}`,
      }),
    ),
  )
  .transform((footprints) => footprints.flat());

/** CI/T §4.1.3.3.1; a rule with no action denies (RFC 8006 §4.2.2.1). */
export const WrittenLocationPolicy: z.ZodType<LocationPolicy> = z.object({
  locations: z.array(
    z.object({ action: keyword.pipe(z.enum(["allow", "deny"])).default("deny"), footprints: Footprints }),
  ),
});
