import ipaddr from "ipaddr.js";
import { z } from "zod";
import {
  baseUrl,
  listenAddress,
  name,
  pathFrom,
  section,
  size,
  token,
  wholeNumber,
  written,
} from "../shared/config/values.js";
import { LOG_LEVELS } from "../shared/log.js";
import { FOOTPRINTS } from "../shared/policy/location.js";

function code({ valid, example }: typeof FOOTPRINTS.asn) {
  return written(`a code such as ${example}`, (text) => (valid(text.toLowerCase()) ? text.toLowerCase() : undefined));
}

function timeZone(text: string): string | undefined {
  try {
    new Intl.DateTimeFormat("en", { timeZone: text });
    return text;
  } catch {
    return undefined;
  }
}

const location = section({
  country: code(FOOTPRINTS.countrycode).optional(),
  subdivision: code(FOOTPRINTS.subdivisioncode).optional(),
  asn: z.preprocess((asn: string | number) => String(asn).replace(/^(?=\d)/, "as"), code(FOOTPRINTS.asn)).optional(),
  addresses: z
    .array(
      written("an IP address", (text) =>
        ipaddr.IPv4.isValidFourPartDecimal(text) || ipaddr.IPv6.isValid(text) ? text : undefined,
      ),
    )
    .optional(),
  "time-zone": written("a time zone such as America/New_York", timeZone).optional(),
});

/** `folder` is where relative paths start. */
export function agentSchema(folder: string) {
  return section({
    "node-id": name,
    coordinator: z.preprocess(
      (urls: string | string[]) => (typeof urls === "string" ? [urls] : urls),
      z.array(baseUrl("ws", "wss")).min(1),
    ),
    token,
    "data-dir": pathFrom(folder),
    listen: listenAddress.optional(),
    location: location.prefault({}),
    tier: wholeNumber(0).default(0),
    "when-disconnected": z.enum(["serve", "drain"]).default("serve"),
    cache: z
      .discriminatedUnion(
        "type",
        [
          section({
            type: z.literal("builtin"),
            listen: listenAddress.prefault("127.0.0.1:8080"),
            "max-size": size.prefault("10GiB"),
          }),
          section({
            type: z.literal("nginx"),
            path: pathFrom(folder),
            url: baseUrl("http", "https").prefault("http://127.0.0.1:80"),
          }),
        ],
        { error: (issue) => (issue.code === "invalid_union" ? "must be builtin or nginx" : undefined) },
      )
      .prefault({ type: "builtin" }),
    "log-level": z.enum(LOG_LEVELS).optional(),
  });
}

export type AgentOptions = z.input<ReturnType<typeof agentSchema>>;
export type AgentConfig = z.output<ReturnType<typeof agentSchema>>;
