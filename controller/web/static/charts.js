// Draws a chartData (see chartData.py) into the elements #tanks, #timeline and #demand.
import { byId, html } from "./dom.js";
import { numberText } from "./format.js";
import { LOOKS, STEPPED, TimePlot, colour, legend } from "./plot.js";
import { barKinds, timeline } from "./timeline.js";

const has = (line) => line.values.some((value) => value != null);
const drawn = new Map();

export function drawCharts(chartData) {
  const { tanks, links, prices, demand } = chartData;
  const tankShapes = tanks.map((tank) => [tank.id, tank.min_m, tank.max_m, tank.top_m, has(tank.planned)]);
  const names = [...links, ...prices].map(([name]) => name);
  drawPart("tanks", chartData, tanks.length && tankCharts, tankShapes);
  drawPart("timeline", chartData, links.length && timeline, [names, barKinds(chartData)]);
  const demandShape = Object.values(demand).map(has);
  drawPart("demand", chartData, demandShape.includes(true) && demandChart, demandShape);
}

// Charts are built again only when their shape changes; otherwise they just take the new data.
function drawPart(id, chartData, build, shape) {
  const [parent, key] = [byId(id), JSON.stringify([shape, chartData.timezone, chartData.currency])];
  if (!parent) return;
  if (drawn.get(id)?.key !== key) {
    parent.replaceChildren(build ? "" : html("p", { class: "quiet" }, "Nothing to show."));
    drawn.set(id, { key, update: build && build(parent, chartData) });
  }
  if (build) drawn.get(id).update(chartData);
}

function tankCharts(parent, chartData) {
  const { tanks } = chartData;
  const layout = tanks.length <= 3 ? "few" : tanks.length > 8 ? "many" : "";
  const grid = parent.appendChild(html("div", { class: `charts ${layout}` }));
  const plots = tanks.map((tank) => {
    const plot = new TimePlot(grid, chartData, {
      title: tank.id,
      height: tanks.length > 2 ? 112 : 150,
      series: [
        { ...LOOKS.edge, ...STEPPED, width: 0, fill: () => colour("rule"), fillTo: tank.min_m },
        LOOKS.dotted,
        { name: "baseline", ...LOOKS.thin },
        { name: "planned", ...LOOKS.dashed },
        { name: "level", ...LOOKS.solid },
      ],
      range: () => [tank.min_m, Math.max(tank.max_m, tank.min_m + 0.1) + 0.02 * (tank.max_m - tank.min_m)],
      valueText: (value) => `${numberText(value, 2)} m`,
      yAxis: { values: (_, levels) => levels.map((level) => `${level} m`) },
    });
    plot.figure.dataset.tank = tank.id;
    return plot;
  });
  parent.append(
    legend([
      ["solid", "Level"],
      tanks.some((tank) => has(tank.planned)) && ["dashed", "Planned"],
      tanks.some((tank) => has(tank.baseline)) && ["thin", "Baseline"],
      tanks.some((tank) => tank.reserve.values.some((level) => level > tank.min_m)) && ["band", "Reserve"],
      ["dotted", "Top"],
    ]),
  );
  return (next) =>
    next.tanks.forEach((tank, index) => {
      const top = { times_s: [next.from_s, next.until_s], values: Array(2).fill(tank.top_m ?? tank.max_m) };
      plots[index].update(next, [tank.reserve, top, tank.baseline, tank.planned, tank.actual]);
    });
}

function demandChart(parent, chartData) {
  const plot = new TimePlot(parent, chartData, {
    title: "Total, L/s",
    height: 140,
    series: [
      { ...LOOKS.edge, ...STEPPED },
      { ...LOOKS.edge, ...STEPPED },
      { name: "forecast", ...LOOKS.dashed, ...STEPPED },
      { name: "drawn", ...LOOKS.solid, ...STEPPED },
    ],
    bands: [{ series: [1, 2], fill: () => colour("rule") }],
    range: (_, low, high) => [Math.min(low ?? 0, 0), 1.08 * (high || 1)],
    valueText: (value) => numberText(value, 1),
  });
  const { actual, forecast, high } = chartData.demand;
  parent.append(
    legend([has(actual) && ["solid", "Drawn"], has(forecast) && ["dashed", "Forecast"], has(high) && ["band", "90% band"]]),
  );
  return (next) => plot.update(next, ["high", "low", "forecast", "actual"].map((name) => next.demand[name]));
}

export function costChart(parent, chartData, [ours, baseline]) {
  const whole = { ...chartData, from_s: ours.times_s[0], until_s: ours.times_s.at(-1) };
  new TimePlot(parent, whole, {
    title: chartData.currency ? `Cost, ${chartData.currency}` : "Cost",
    height: 200,
    series: [{ name: "baseline", ...LOOKS.thin, width: 2 }, { name: "Pumphouse", ...LOOKS.solid }],
    valueText: (value) => numberText(value, 2),
    yAxis: { size: 70, space: 30 },
  }).update(whole, [baseline, ours]);
  parent.append(legend([["solid", "Pumphouse"], ["thin", "Baseline"]]));
}
