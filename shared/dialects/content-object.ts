import { z } from "zod";
import { formatUrl, parseUrl, UrlError } from "../match/url.js";
import { type ContentObject, LIST_TYPES } from "../trigger/trigger.js";

/** CI/T §4.1 */
export const Label = z
  .string()
  .regex(
    /^[a-z\d][\w.-]{0,62}=[a-z\d][\w.-]{0,62}$/i,
    'must be "key=value", each part 1 to 63 letters, digits, hyphens, dots and underscores, starting with a letter or digit',
  );

/** A name that is compared without regard to case. */
export const keyword = z.string().trim().toLowerCase();

export const AbsoluteUrl = z.string().transform((text, context) => {
  try {
    return parseUrl(text);
  } catch (error) {
    if (!(error instanceof UrlError)) throw error;
    context.addIssue({ code: "custom", message: error.message });
    return z.NEVER;
  }
});

/** CI/T §4.4.2 */
export const WrittenObject = z
  .object({
    href: AbsoluteUrl,
    type: keyword.pipe(z.enum(["object", ...LIST_TYPES])).nullish(),
    size: z.int().min(0).nullish(),
    labels: z.array(Label).nullish(),
  })
  .transform(
    ({ href, type, size, labels }): ContentObject => ({
      url: href,
      type: type && type !== "object" ? type : undefined,
      size: size ?? undefined,
      labels: labels ?? undefined,
    }),
  );

export function writeObject({ url, type, size, labels }: ContentObject) {
  return { href: formatUrl(url), type, size, labels };
}
