import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import type { Delivery, TenantDelivery } from "../shared/link/messages.js";
import { formatKey, keyOf, parseUrl, type WebUrl, withoutPort } from "../shared/match/url.js";
import { type Access, accessTo } from "../shared/metadata/access.js";
import { Site, shorthandRules } from "../shared/metadata/site.js";

/** What a cache knows of a client. We have no geo database, so a footprint of a kind that is not given covers nobody. */
export interface Client {
  address?: string;
  /** Such as `us`, `us-ma` and `as64500`, in either case; an ASN may be the bare number. */
  country?: string;
  subdivision?: string;
  asn?: string | number;
}

/** The tenants' hosts with their metadata, as the coordinator last gave them. */
export class Sites {
  /** Undefined until the coordinator has been reached once. */
  delivery: Delivery | undefined;
  #sites = new Map<string, Site>();
  /** nginx does not say which port a client has named. */
  #byName = new Map<string, Site>();
  readonly #read = new WeakMap<TenantDelivery, [string, Site][]>();
  readonly #secret = randomBytes(32);

  configure(delivery: Delivery): void {
    this.delivery = delivery;
    this.#sites = new Map(delivery.tenants.flatMap((tenant) => this.#sitesOf(tenant)));
    this.#byName = new Map([...this.#sites].reverse().map(([host, site]) => [withoutPort(host), site]));
  }

  /** A port that the metadata does not name may be the cache's own. */
  find(named: string): { host: string; site: Site } | undefined {
    const host = this.#sites.has(named) ? named : withoutPort(named);
    const site = this.#sites.get(host);
    return site && { host, site };
  }

  accessTo(url: WebUrl, { address, country, subdivision, asn }: Client): Access {
    const key = keyOf(url);
    const site = this.find(key.host)?.site ?? this.#byName.get(key.host);
    if (!site) {
      const reason = this.delivery ? "the host is no tenant's" : "the coordinator has not been reached yet";
      return { allowed: false, reason, unavailable: !this.delivery };
    }
    const code = (text: string | number | undefined) => text?.toString().trim().toLowerCase() || undefined;
    const location = {
      addresses: address ? [address.trim()] : [],
      country: code(country),
      subdivision: code(subdivision),
      asn: code(asn)?.replace(/^(?=\d)/, "as"),
    };
    return accessTo(site.rules, key.path, { location, protocol: `${url.scheme}/1.1` }, Date.now());
  }

  /** Lets the agent's own preposition past `/authorize`. The origin sees it too, so it is good for one URL only. */
  passFor(url: string): string {
    const key = keyOf(parseUrl(url));
    return createHmac("sha256", this.#secret)
      .update(formatKey({ ...key, host: withoutPort(key.host) }))
      .digest("hex");
  }

  isPassFor(url: string, pass: string): boolean {
    const [given, right] = [Buffer.from(pass), Buffer.from(this.passFor(url))];
    return given.length === right.length && timingSafeEqual(given, right);
  }

  #sitesOf(tenant: TenantDelivery): [string, Site][] {
    const { hosts, rules, origin } = tenant;
    const sites =
      this.#read.get(tenant) ??
      hosts.map((host, place): [string, Site] => [host, new Site(rules?.[place] ?? shorthandRules(origin))]);
    this.#read.set(tenant, sites);
    return sites;
  }
}
