import { z } from "zod";
import {
  baseUrl,
  duration,
  flag,
  hostName,
  listenAddress,
  name,
  pathFrom,
  section,
  timeout,
  token,
  wholeNumber,
  written,
} from "../shared/config/values.js";
import { LOG_LEVELS } from "../shared/log.js";
import { withoutPort } from "../shared/match/url.js";
import { isLoopback } from "../shared/source/addresses.js";
import { downstreamSettings } from "./cascade/settings.js";
import { ListLimits } from "./lists/limits.js";
import { hostIndexSchema, MetadataSettings } from "./metadata/settings.js";

function tenant(folder: string) {
  return section({
    name,
    token,
    hosts: z.array(hostName).min(1).optional(),
    "host-index": hostIndexSchema(folder).optional(),
    origin: baseUrl("http", "https").optional(),
    downstream: z.array(downstreamSettings(folder)).default([]),
    "preposition-concurrency": wholeNumber(1).default(64),
  }).refine((one) => one.hosts || one["host-index"], {
    path: ["hosts"],
    error: "is missing; give hosts, or a host-index",
  });
}

function settings(folder: string) {
  return section({
    "cdn-id": written("a CDN provider ID such as AS64500:0", (text) => (/^[!-~]+$/.test(text) ? text : undefined)),
    listen: listenAddress.prefault("127.0.0.1:8007"),
    "behind-tls-proxy": flag.default(false),
    "public-url": baseUrl("http", "https").optional(),
    store: z
      .string()
      .refine((path) => !path.includes("://"), "must be the path of a SQLite file")
      .pipe(pathFrom(folder))
      .prefault("./coordinator.db"),
    operator: section({ listen: listenAddress, token: token.optional() }).optional(),
    agents: section({
      token,
      grace: timeout.prefault("5s"),
      "no-node-timeout": duration.prefault("5m"),
      "log-retention": duration.prefault("7d"),
    }),
    "allow-private-origins": flag.default(false),
    staleresourcetime: duration.refine((ms) => ms >= 1000, "must be at least 1s").prefault("24h"),
    lists: ListLimits.prefault({}),
    metadata: MetadataSettings.prefault({}),
    tenants: z.array(tenant(folder)).min(1),
    "log-level": z.enum(LOG_LEVELS).optional(),
  });
}

export type CoordinatorOptions = z.input<ReturnType<typeof settings>>;
export type CoordinatorConfig = z.output<ReturnType<typeof settings>>;

function checkTogether(config: CoordinatorConfig, context: z.RefinementCtx): void {
  const fault = (path: PropertyKey[], message: string) => context.addIssue({ code: "custom", path, message });
  const owners = new Map([[`token ${config.agents.token}`, "agents.token"]]);
  const claim = (what: string, owner: string, path: PropertyKey[], message: string) => {
    const first = owners.get(what) ?? owner;
    if (first === owner) owners.set(what, owner);
    else fault(path, `${message} ${first}`);
  };

  const { operator } = config;
  if (operator?.token) claim(`token ${operator.token}`, "operator.token", ["operator", "token"], "must differ from");
  for (const [place, { name, token, hosts = [], downstream }] of config.tenants.entries()) {
    const [owner, at] = [`tenants[${place}]`, ["tenants", place]];
    claim(`name ${name}`, owner, [...at, "name"], `"${name}" is also the name of`);
    claim(`token ${token}`, `${owner}.token`, [...at, "token"], "must differ from");
    // nginx leaves the port out of its keys, so a host name has one owner, whatever the port.
    for (const host of hosts.map(withoutPort))
      claim(`host ${host}`, owner, [...at, "hosts"], `"${host}" is also a host of`);
    for (const [entry, { url, token, cert }] of downstream.entries()) {
      const [other, path] = [`${owner}.downstream[${entry}]`, [...at, "downstream", entry]];
      claim(`dcdn ${name} ${url}`, other, [...path, "url"], "is also the URL of");
      // A dCDN tells uCDNs apart by their credentials alone, so one tenant's regex would reach the other's hosts.
      claim(`account ${url} ${token} ${cert}`, owner, path, "must have other credentials at this dCDN than");
    }
  }

  if (operator && !operator.token && !isLoopback(operator.listen.host)) {
    fault(["operator", "token"], "is needed when operator.listen is not a loopback address");
  }
  const advice =
    "is not a loopback address, so tokens would cross the network in the clear. Put a proxy that terminates TLS in front, and set behind-tls-proxy: true";
  if (config["behind-tls-proxy"]) return;
  if (!isLoopback(config.listen.host)) fault(["listen"], advice);
  if (operator && !isLoopback(operator.listen.host)) fault(["operator", "listen"], advice);
}

/** `folder` is where relative paths start. */
export function coordinatorSchema(folder: string) {
  return settings(folder).superRefine(checkTogether, { when: ({ issues }) => issues.length === 0 });
}
