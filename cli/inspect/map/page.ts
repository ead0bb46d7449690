/**
 * The page is one HTML file that loads nothing. `html` escapes every value, and the page's Content Security Policy
 * allows no script but its own.
 */
import { createHash } from "node:crypto";
import { BOX, curveBetween, type Frame, layOut, type Point } from "./layout.ts";
import type { MapModel, MapNode, MapPath } from "./model.ts";

class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

type Value = Markup | string | number | undefined | readonly Value[];

function html(parts: TemplateStringsArray, ...values: Value[]): Markup {
  return new Markup(String.raw({ raw: parts }, ...values.map(textOf)));
}

function textOf(value: Value): string {
  if (value instanceof Markup) return value.text;
  if (Array.isArray(value)) return value.map(textOf).join("");
  return `${value ?? ""}`.replaceAll(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

const ROLES = { client: "Node", host: "Host", server: "Server", relay: "Relay" } as const;
/** In an AERO node's box. The whole name is in its tooltip, and in the table. */
const MAX_LABEL_CHARS = 17;

const STYLE = `
:root { color-scheme: light dark; --ink: light-dark(#1c2430, #e4e8ee); --faint: light-dark(#5d6877, #9aa5b4);
  --paper: light-dark(#fff, #14181e); --panel: light-dark(#f3f5f8, #1d232c); --line: light-dark(#aab3c0, #566173);
  --direct: light-dark(#0b7a55, #45cf9f); --infra: light-dark(#2563c9, #79a8f7); --down: light-dark(#c42b2b, #f57f7f); }
body { margin: 2rem auto; padding: 0 1rem; max-width: 90rem; background: var(--paper); color: var(--ink); font: 15px/1.5 system-ui, sans-serif; }
h1 { margin: 0; font-size: 1.5rem; } p { margin: .25rem 0 1rem; color: var(--faint); }
svg { display: block; max-width: 100%; height: auto; margin-bottom: 1.5rem; } text { fill: var(--ink); }
.cluster rect { fill: var(--panel); stroke: var(--line); } .cluster .name { font-weight: 600; }
.note { fill: var(--faint); font-size: 11px; }
.node { cursor: pointer; text-anchor: middle; font-size: 13px; } .node rect { fill: var(--paper); stroke: var(--line); stroke-width: 1.5; }
.server rect, .relay rect { stroke: var(--infra); } .faulty rect { stroke: var(--down); stroke-width: 2.5; }
.node[aria-pressed=true] rect { stroke-width: 3.5; }
path { fill: none; stroke: var(--line); stroke-width: 1.5; } path.direct { stroke: var(--direct); stroke-width: 2.5; }
path.probing, path.down { stroke-dasharray: 6 4; } path.down { stroke: var(--down); } path.aside { opacity: .08; }
b.direct { color: var(--direct); } b.down, tr.down, li { color: var(--down); } tr.aside { display: none; }
table { border-collapse: collapse; } th, td { padding: .2rem 1.5rem .2rem 0; text-align: left; border-bottom: 1px solid var(--panel); }
`;

const SCRIPT = `
const nodes = [...document.querySelectorAll(".node")];
function choose(node) {
  const id = node.getAttribute("aria-pressed") === "true" ? undefined : node.dataset.id;
  for (const each of nodes) each.setAttribute("aria-pressed", each.dataset.id === id);
  for (const path of document.querySelectorAll("[data-from]"))
    path.classList.toggle("aside", id !== undefined && path.dataset.from !== id && path.dataset.to !== id);
}
for (const node of nodes) {
  node.addEventListener("click", () => choose(node));
  node.addEventListener("keydown", ({ key }) => key === "Enter" && choose(node));
}
`;

export function renderPage({ link, time, clusters, paths }: MapModel): string {
  const { width, height, frames, places } = layOut(clusters);
  const names = new Map(
    clusters.flatMap(({ name, stations }, index) =>
      stations.map((it) => [it.id, `${titleOf(it)}${index > 0 ? ` (${name})` : ""}`]),
    ),
  );
  const faults = clusters.flatMap(({ name, trouble, stations }) => [
    ...(trouble ? [`${name}: ${trouble}`] : []),
    ...stations.flatMap((it) => (it.trouble ? `${titleOf(it)}: ${it.trouble}` : [])),
  ]);
  const bundles = Map.groupBy(paths, ({ from, to }) => [from, to].sort().join());
  const curves = [...bundles.values()].flatMap((twins) =>
    twins.map((path, twin) => drawPath(path, places, twin, names)),
  );
  const policy = `default-src 'none'; style-src '${digestOf(STYLE)}'; script-src '${digestOf(SCRIPT)}'`;
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Aerolink: link ${link}</title>
<style>${new Markup(STYLE)}</style>
<h1>Link ${link}</h1>
<p>At ${time}. Paths are <b class="direct">direct</b>, to a Server or Relay, or <b class="down">down</b>. Choose a box to see only its own.</p>
<ul>${faults.map((text) => html`<li>${text}</li>`)}</ul>
<svg role="group" aria-label="Clusters, nodes, Servers, Relays and paths" width="${width + 4}" height="${height + 4}" viewBox="-2 -2 ${width + 4} ${height + 4}">
${frames.map(drawFrame)}${curves}${clusters.map(({ stations }) => stations.map((it) => drawNode(it, places.get(it.id))))}</svg>
<table>
<thead><tr><th>From<th>To<th>Underlay<th>State<th>MTU<th>Round trip</thead>
<tbody>
${paths.map((path) => listPath(path, names))}</tbody>
</table>
<script>${new Markup(SCRIPT)}</script>
</html>
`.text;
}

function drawFrame({ cluster: { name, ranges, trouble }, x, y, width, height }: Frame): Markup {
  return html`<g class="cluster${trouble ? " faulty" : ""}" transform="translate(${x} ${y})"><title>${name}: ${trouble ?? ranges.join(", ")}</title>
<rect width="${width}" height="${height}" rx="12"/><text class="name" x="16" y="26">${clip(name, width / 10)}</text>
<text class="note" x="16" y="44">${clip(ranges.join(", "), width / 7)}</text></g>
`;
}

function drawNode(node: MapNode, { x, y }: Point = { x: 0, y: 0 }): Markup {
  const { id, role, name, trouble } = node;
  return html`<g class="node ${role}${trouble ? " faulty" : ""}" data-id="${id}" transform="translate(${x} ${y})" role="button" tabindex="0" aria-pressed="false">
<title>${titleOf(node)}${trouble && `: ${trouble}`}</title>
<rect x="${-BOX.width / 2}" y="${-BOX.height / 2}" width="${BOX.width}" height="${BOX.height}" rx="${role === "client" ? 4 : 18}"/>
<text class="note" y="-5">${ROLES[role]}</text><text y="12">${clip(name, MAX_LABEL_CHARS)}</text></g>
`;
}

function drawPath(
  path: MapPath,
  places: ReadonlyMap<string, Point>,
  twin: number,
  names: ReadonlyMap<string, string>,
): Value {
  const { from, to, state, isDirect, underlay } = path;
  const [a, b] = [places.get(from), places.get(to)];
  if (!a || !b) return undefined;
  return html`<path class="${state}${isDirect ? " direct" : ""}" data-from="${from}" data-to="${to}" d="${curveBetween(a, b, twin)}"><title>${names.get(from)} to ${names.get(to)}, by ${underlay}: ${state}</title></path>
`;
}

function listPath(
  { from, to, underlay, state, mtu, roundTripMs }: MapPath,
  names: ReadonlyMap<string, string>,
): Markup {
  const measures = state === "up" ? [mtu, `${roundTripMs} ms`] : ["", ""];
  const cells = [names.get(from), names.get(to), underlay, state, ...measures];
  return html`<tr class="${state}" data-from="${from}" data-to="${to}">${cells.map((cell) => html`<td>${cell}`)}</tr>
`;
}

function titleOf({ role, name }: MapNode): string {
  return `${ROLES[role]} ${role === "server" || role === "relay" ? "on " : ""}${name}`;
}

/** Nodes' names differ at their ends more often than in their middles. */
function clip(text: string, room: number): string {
  const [characters, half] = [[...text], Math.floor((room - 1) / 2)];
  return characters.length <= room
    ? text
    : `${characters.slice(0, half).join("")}…${characters.slice(-half).join("")}`;
}

function digestOf(text: string): string {
  return `sha256-${createHash("sha256").update(text).digest("base64")}`;
}
