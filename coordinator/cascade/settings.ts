import { z } from "zod";
import { checkKeyPair, clientTls } from "../../shared/config/tls.js";
import { duration, flag, hostName, section, token, wholeNumber, written } from "../../shared/config/values.js";
import { EDITIONS } from "../../shared/dialects/outgoing.js";

/** A closing slash is kept, since it is part of another server's URL. No message repeats a password. */
const endpointUrl = z
  .string()
  .refine((text) => !/^[^/]*\/\/[^/]*@/.test(text), "must hold no user name or password: use token")
  .pipe(
    written("a URL that starts with http:// or https://", (text) =>
      /^https?:\/\//i.test(text) ? URL.parse(text)?.href : undefined,
    ),
  );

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
    ...clientTls(folder),
    edition: z.enum(EDITIONS).optional(),
    "rewrite-hosts": hostMap.prefault({}),
    "fills-from-us": flag.default(false),
    "hide-cdn-id": flag.default(false),
    "give-up-after": duration.prefault("5m"),
    concurrency: wholeNumber(1).default(8),
  }).superRefine(
    ({ url, ca, cert, key }, context) => {
      if ((ca ?? cert ?? key) && !url.startsWith("https:"))
        context.addIssue({
          code: "custom",
          path: ["url"],
          message: "must start with https://, since ca, cert or key is set",
        });
      else checkKeyPair({ cert, key }, context);
    },
    { when: ({ issues }) => issues.length === 0 },
  );
}

export type Downstream = z.output<ReturnType<typeof downstreamSettings>>;

/** A tenant's dCDNs, by its name. It is asked anew at each step, so its answers may change. */
export type DownstreamOf = (tenant: string) => readonly Downstream[];
