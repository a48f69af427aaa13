// A row of bars for each pump, over the price on the same time axis.
import { html } from "./dom.js";
import { numberText } from "./format.js";
import { LOOKS, STEPPED, TimePlot, colour, legend } from "./plot.js";

const BARS = {
  ran: ["quiet", "Running"],
  planned: ["faint", "Planned"],
  baseline: ["faint", "Baseline"],
  override: ["override", "Override (thin: held off)"],
  fallback: ["warning", "Fallback"],
};
const PRICE_LOOKS = ["solid", "dashed", "dotted", "thin"];
const LONGEST_NAME = 14;

export const barKinds = (chartData) =>
  Object.keys(BARS).filter((kind) => chartData.links.some(([, runs]) => runs.some((run) => run.kind === kind)));

export function timeline(parent, chartData) {
  const names = chartData.links.map(([name]) => (name.length > LONGEST_NAME ? `…${name.slice(1 - LONGEST_NAME)}` : name));
  const size = Math.max(48, 12 + 7 * Math.max(...names.map((name) => name.length)));
  const rows = new TimePlot(parent, chartData, {
    title: "Running",
    height: names.length * (names.length > 12 ? 14 : 22) + (chartData.prices.length ? 8 : 30),
    series: [LOOKS.edge],
    range: () => [-0.5, names.length - 0.5],
    timeAxis: !chartData.prices.length,
    yAxis: { size, grid: { show: false }, splits: () => [...names.keys()], values: () => [...names].reverse() },
    draw: (plot) => drawBars(plot, rows.chartData),
    describe: (time) => `${runningAt(rows.chartData, time)} running`,
  });
  const price = chartData.prices.length && priceChart(parent, chartData, size);
  const tariffs = chartData.prices.length > 1 ? chartData.prices.map(([name], index) => [PRICE_LOOKS[index], name]) : [];
  parent.append(legend([...barKinds(chartData).map((kind) => [`bar-${kind}`, BARS[kind][1]]), ...tariffs]));
  if (!price) parent.append(html("p", { class: "quiet" }, "There are no prices to show."));
  return (next) => {
    rows.update(next, [{ times_s: [next.from_s], values: [0] }]);
    if (price) price.update(next, next.prices.map(([, line]) => line));
  };
}

const runningAt = (chartData, time) =>
  chartData.links.filter(([, runs]) =>
    runs.some((run) => run.kind !== "baseline" && run.speed > 0 && run.from_s <= time && time < run.until_s),
  ).length;

function priceChart(parent, chartData, size) {
  const fill = chartData.prices.length === 1 ? () => colour("wash") : undefined;
  return new TimePlot(parent, chartData, {
    title: chartData.currency ? `Price, ${chartData.currency} per kWh` : "Price per kWh",
    height: 110,
    series: chartData.prices.map(([name], index) => ({ name, ...LOOKS[PRICE_LOOKS[index]], ...STEPPED, width: 1.5, fill })),
    range: (_, low, high) => uPlot.rangeNum(Math.min(low ?? 0, 0), Math.max(high ?? 1, 0), 0.1, true),
    valueText: (value) => numberText(value, 4),
    yAxis: { size },
  });
}

function drawBars({ ctx, bbox, valToPos }, chartData) {
  const pitch = bbox.height / chartData.links.length;
  const xOf = (time) => Math.min(Math.max(valToPos(time, "x", true), bbox.left), bbox.left + bbox.width);
  const fills = Object.fromEntries(Object.entries(BARS).map(([kind, [name]]) => [kind, colour(name)]));
  const track = colour("wash");
  chartData.links.forEach(([, runs], row) => {
    const floor = bbox.top + (row + 0.75) * pitch;
    ctx.fillStyle = track;
    ctx.fillRect(bbox.left, floor, bbox.width, -0.6 * pitch);
    for (const run of runs.filter((each) => each.until_s > chartData.from_s)) {
      const [left, width] = [xOf(run.from_s), Math.max(xOf(run.until_s) - xOf(run.from_s), 1)];
      ctx.fillStyle = fills[run.kind];
      if (run.kind === "baseline") ctx.fillRect(left, floor + 0.04 * pitch, width, 0.18 * pitch);
      else ctx.fillRect(left, floor, width, -0.6 * pitch * Math.max(run.speed, 0.25));
    }
  });
}
