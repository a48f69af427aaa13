// A study's figures by formulation, with one series for each number of steps.
import { html } from "./dom.js";
import { axis, colour, mount } from "./plot.js";

const MEASURES = [
  ["seconds", "Seconds", 1],
  ["cost", "Cost in EPANET", 1],
  ["gap", "Gap, %", 100],
  ["cost_error", "Cost error, %", 100],
  ["flow_error", "Flow error, %", 100],
];
const HUES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

export function studyCharts(parent, rows) {
  const names = [...new Set(rows.map((row) => row.formulation))];
  const counts = [...new Set(rows.map((row) => row.steps))].sort((a, b) => a - b);
  const hue = (steps) => HUES[counts.indexOf(steps) % HUES.length];
  const place = (row) => names.indexOf(row.formulation) + (0.6 * (counts.indexOf(row.steps) + 0.5)) / counts.length - 0.3;
  const key = parent.appendChild(html("p", { class: "key" }));
  for (const steps of counts) key.appendChild(html("b", {}, `● ${steps} steps`)).style.color = hue(steps);
  const grid = parent.appendChild(html("div", { class: "charts" }));
  for (const [field, title, factor] of MEASURES) {
    const isLog = field === "seconds";
    const known = rows.filter((row) => row[field] != null && (!isLog || row[field] > 0));
    if (!known.length) continue;
    known.sort((a, b) => place(a) - place(b));
    const figure = grid.appendChild(html("figure", {}, html("figcaption", {}, html("h3", {}, title))));
    const drawMarks = ({ ctx, valToPos }) => {
      for (const row of known) {
        ctx.beginPath();
        ctx.arc(valToPos(place(row), "x", true), valToPos(factor * row[field], "y", true), 4 * uPlot.pxRatio, 0, 7);
        ctx.strokeStyle = hue(row.steps);
        ctx.fillStyle = row.feasible ? hue(row.steps) : colour("panel");
        ctx.lineWidth = 1.5 * uPlot.pxRatio;
        ctx.fill();
        ctx.stroke();
      }
    };
    const options = {
      height: 200,
      cursor: { show: false },
      scales: { x: { time: false, range: () => [-0.5, names.length - 0.5] }, y: { distr: isLog ? 3 : 1 } },
      axes: [axis({ size: 26, splits: () => [...names.keys()], values: () => names }), axis({ size: 60 })],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [drawMarks] },
    };
    mount(figure, options, [known.map(place), known.map((row) => factor * row[field])]);
  }
}
