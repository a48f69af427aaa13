// The network's map (see networkMap.py). Marks keep their size on the screen, whatever the map's scale.
import { html, show, svg } from "./dom.js";

const MARGIN = 30;
const TALLEST = 360;
const PITCH = 15;

// `stateOf(mark)` gives its tone, whether it runs, and how full it is.
export function drawMap(parent, networkMap, stateOf = () => ({})) {
  const width = parent.clientWidth || 300;
  const scale = Math.min((width - 2 * MARGIN) / (networkMap.width || 1), (TALLEST - 2 * MARGIN) / (networkMap.height || 1));
  const [left, height] = [(width - scale * networkMap.width) / 2, scale * networkMap.height + 2 * MARGIN];
  const taken = [];
  const placed = networkMap.marks.map((mark) => {
    const box = { x: left + scale * mark.x, y: MARGIN + scale * mark.y, width: PITCH };
    // Pumps of one station share a place, so they stand in a row.
    for (let tries = 0; tries < 6 && overlaps(box, taken); tries++) box.x += PITCH * (box.x < width - MARGIN);
    taken.push(box);
    return [mark, box];
  });
  const marks = placed.map(([mark, box]) => {
    const { tone = "", on, share } = stateOf(mark);
    const attributes = { class: `mark ${tone} ${on ? "on" : ""}`, transform: `translate(${box.x} ${box.y})` };
    const title = svg("title", {}, `${mark.kind} ${mark.id}`);
    return svg("g", attributes, title, ...symbol(mark.kind, share), nameBeside(mark.id, box, taken, width));
  });
  const pipes = svg("path", { class: "pipes", d: networkMap.pipes, transform: `translate(${left} ${MARGIN}) scale(${scale})` });
  const words = `▯ tank  ▽ source  ○ pump${networkMap.schematic ? "  ·  A sketch: the file has no coordinates" : ""}`;
  show(
    parent,
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Map of the network" }, pipes, ...marks),
    html("p", { class: "key" }, words.replaceAll("  ", "\u2003")),
  );
}

const overlaps = (box, others) =>
  others.some((other) => Math.abs(other.x - box.x) < (other.width + box.width) / 2 - 1 && Math.abs(other.y - box.y) < 14);

function symbol(kind, share = 0) {
  if (kind === "pump") return [svg("circle", { r: 6 })];
  if (kind === "reservoir") return [svg("path", { d: "M-8 -6H8L0 7Z" })];
  const depth = Math.round(18 * Math.min(Math.max(share, 0), 1));
  return [
    svg("rect", { x: -7, y: -9, width: 14, height: 18 }),
    svg("rect", { class: "water", x: -7, y: 9 - depth, width: 14, height: depth }),
  ];
}

// A name that fits nowhere is left to the tooltip.
function nameBeside(name, mark, taken, mapWidth) {
  const width = 7 * name.length + 4;
  const side = (width + PITCH) / 2 + 2;
  for (const [dx, dy] of [[0, -18], [0, 18], [side, 0], [-side, 0]]) {
    const box = { x: mark.x + dx, y: mark.y + dy, width };
    if (box.x > width / 2 && box.x < mapWidth - width / 2 && !overlaps(box, taken)) {
      taken.push(box);
      return svg("text", { x: dx, y: dy + 4, "text-anchor": "middle" }, name);
    }
  }
  return null;
}
