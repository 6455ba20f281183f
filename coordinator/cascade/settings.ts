import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { z } from "zod";
import {
  duration,
  flag,
  hostName,
  pathFrom,
  section,
  token,
  wholeNumber,
  written,
} from "../../shared/config/values.js";
import { EDITIONS } from "../../shared/dialects/outgoing.js";
import { messageOf } from "../../shared/errors.js";

/** A closing slash is kept, since it is part of another server's URL. No message repeats a password. */
const endpointUrl = z
  .string()
  .refine((text) => !/^[^/]*\/\/[^/]*@/.test(text), "must hold no user name or password: use token")
  .pipe(
    written("a URL that starts with http:// or https://", (text) =>
      /^https?:\/\//i.test(text) ? URL.parse(text)?.href : undefined,
    ),
  );

function pemFile(folder: string) {
  return pathFrom(folder).transform((path, context) => {
    try {
      const text = readFileSync(path, "utf8");
      if (text.includes("-----BEGIN ")) return text;
      context.addIssue({ code: "custom", message: `${path} is not in PEM format` });
    } catch (error) {
      context.addIssue({ code: "custom", message: `cannot be read: ${messageOf(error)}` });
    }
    return z.NEVER;
  });
}

const hostMap = z.record(z.string(), hostName).transform((map, context) => {
  const rewrites = new Map<string, string>();
  for (const [from, to] of Object.entries(map)) {
    const host = hostName.safeParse(from);
    if (host.success) rewrites.set(host.data, to);
    else context.addIssue({ code: "custom", path: [from], message: "the key must be a host name" });
  }
  return rewrites;
});

/** One entry of a tenant's `downstream`. The TLS files are read here. */
export function downstreamSettings(folder: string) {
  return section({
    url: endpointUrl,
    token: token.optional(),
    ca: pemFile(folder).optional(),
    cert: pemFile(folder).optional(),
    key: pemFile(folder).optional(),
    edition: z.enum(EDITIONS).optional(),
    "rewrite-hosts": hostMap.prefault({}),
    "fills-from-us": flag.default(false),
    "hide-cdn-id": flag.default(false),
    "give-up-after": duration.prefault("5m"),
    concurrency: wholeNumber(1).default(8),
  }).superRefine(
    ({ url, ca, cert, key }, context) => {
      const fault = (path: string, message: string) => context.addIssue({ code: "custom", path: [path], message });
      if ((ca ?? cert ?? key) && !url.startsWith("https:"))
        return fault("url", "must start with https://, since ca, cert or key is set");
      if (!cert !== !key) return fault(cert ? "key" : "cert", "is missing: cert and key go together");
      try {
        if (cert) createSecureContext({ cert, key });
      } catch (error) {
        fault("key", `cannot be used with cert: ${messageOf(error)}`);
      }
    },
    { when: ({ issues }) => issues.length === 0 },
  );
}

export type Downstream = z.output<ReturnType<typeof downstreamSettings>>;

/** A tenant's dCDNs, by its name. It is asked anew at each step, so its answers may change. */
export type DownstreamOf = (tenant: string) => readonly Downstream[];
