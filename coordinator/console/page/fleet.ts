import type { FleetAnswer, NodeAnswer, NodesAnswer, Share } from "../answers.js";
import { actionButton } from "./actions.js";
import { get } from "./client.js";
import { type Child, h } from "./dom.js";
import { ago, bytes, count, counted, country } from "./format.js";
import {
  badge,
  bar,
  CONTENTS,
  type Column,
  card,
  filters,
  heading,
  nodePage,
  nodePager,
  pager,
  pair,
  searchField,
  small,
  table,
  tiles,
  type View,
} from "./parts.js";
import { linkTo, type Place } from "./place.js";

const SHARES_SHOWN = 5;

function readiness({ connected, ready, reason }: NodeAnswer): Child {
  if (!connected) return badge("disconnected", "bad");
  return ready ? badge("ready", "good") : [badge("not ready", "warn"), small(reason)];
}

function lag({ "jobs-owed": owed, "last-seen": seen }: NodeAnswer): Child {
  if (owed === undefined) return `seen ${ago(seen)}`;
  return owed > 0 ? counted(owed, "job") : h("span", { class: "muted" }, "none");
}

function whereIs({ location }: NodeAnswer): Child {
  const codes = [location.subdivision, location.asn].filter(Boolean).join(" · ");
  return [country(location.country), small(codes.toUpperCase())];
}

const COLUMNS: Column<NodeAnswer>[] = [
  ["Node", (node) => h("strong", {}, node["node-id"]), "wide"],
  ["Readiness", readiness, "wide"],
  ["Place", whereIs],
  ["Cache", ({ cache, tier }) => [cache, small(`tier ${tier}`)]],
  ["Lag", lag, "number"],
  ...CONTENTS,
  [
    "Actions",
    ({ connected, "node-id": id }) => !connected && actionButton("retire", id, "Retire…", `Retire ${id}`),
    "number",
  ],
];

function sharesCard(place: Place, kind: "Country" | "Tenant", shares: Share[], whole: number): HTMLElement {
  const isOpen = place.query.all === kind;
  const shown = isOpen ? shares : shares.slice(0, SHARES_SHOWN);
  const named = ({ name, "objects-size": size }: Share) => [
    kind === "Country" ? country(name) : name,
    bar(whole, [[size, "busy"]]),
  ];
  return card(
    `By ${kind.toLowerCase()}`,
    undefined,
    table<Share>(
      shown,
      ({ name }) => name,
      [[kind, named, "wide"], ["Nodes", ({ nodes }) => count(nodes), "number"], ...CONTENTS],
      "Nothing is cached yet.",
    ),
    pager(`${count(shown.length)} of ${count(shares.length)}`, {
      [isOpen ? "Show fewer" : "Show all"]:
        shares.length > SHARES_SHOWN && linkTo(place.path, { ...place.query, all: isOpen ? undefined : kind }),
    }),
  );
}

export async function fleetView(place: Place): Promise<View> {
  const { search } = place.query;
  const [fleet, { nodes, total }] = await Promise.all([
    get<FleetAnswer>("fleet"),
    get<NodesAnswer>("nodes", { ...nodePage(place), search }),
  ]);
  const [away, unready, size] = [fleet.nodes - fleet.connected, fleet.connected - fleet.ready, fleet["objects-size"]];
  const ifNone = search ? "No node fits this search." : "No node has joined yet. Start an agent with cit agent.";
  return {
    title: "Fleet",
    content: [
      heading("Fleet"),
      tiles(
        ["Ready", count(fleet.ready), `of ${counted(fleet.nodes, "node")}`],
        ["Not ready", count(unready), "though connected", unready > 0 ? "warn" : undefined],
        ["Disconnected", count(away), "to catch up on return", away > 0 ? "bad" : undefined],
        ["In the caches", bytes(size), counted(fleet["objects-count"], "object")],
      ),
      pair(sharesCard(place, "Country", fleet.countries, size), sharesCard(place, "Tenant", fleet.tenants, size)),
      card(
        "Nodes",
        filters(searchField("Find", "search", place, "name, place or cache")),
        table(nodes, (node) => node["node-id"], COLUMNS, ifNone),
        nodePager(place, total),
      ),
    ],
  };
}
