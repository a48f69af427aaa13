// One uPlot chart with a caption. It follows its box's width, and gives the values under the pointer.
import { html } from "./dom.js";
import { clockText, dayText, momentText } from "./format.js";

export const AXIS_FONT = "11px system-ui, sans-serif";
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const LOOKS = {
  solid: { stroke: () => colour("ink"), width: 2 },
  dashed: { stroke: () => colour("ink"), width: 1.5, dash: [5, 4] },
  dotted: { stroke: () => colour("quiet"), width: 1.5, dash: [2, 3] },
  thin: { stroke: () => colour("faint"), width: 1.5 },
  edge: { stroke: "transparent", width: 1 },
};
export const STEPPED = { paths: uPlot.paths.stepped({ align: 1 }) };

export const axis = (more) => ({
  font: AXIS_FONT,
  stroke: () => colour("quiet"),
  grid: { stroke: () => colour("wash"), width: 1 },
  ticks: { show: false },
  ...more,
});

export const legend = (entries) =>
  html("p", { class: "key" }, ...entries.filter(Boolean).map(([look, text]) => html("span", { class: look }, text)));

export function mount(figure, options, data) {
  const plot = new uPlot({ width: figure.clientWidth || 300, legend: { show: false }, ...options }, data, figure);
  plot.root.setAttribute("role", "img");
  plot.root.setAttribute("aria-label", `Chart: ${figure.querySelector("h3").textContent}`);
  const resizer = new ResizeObserver(() => {
    if (figure.isConnected) {
      const width = figure.clientWidth;
      if (width && width !== plot.width) requestAnimationFrame(() => plot.setSize({ width, height: plot.height }));
    } else {
      resizer.disconnect();
      plot.destroy();
    }
  });
  resizer.observe(figure);
  return plot;
}

export class TimePlot {
  // `series` are uPlot's; those with a `name` are read out. `describe` may read out something else.
  constructor(parent, chartData, { title, height, series, range, valueText, describe, yAxis, timeAxis, draw, bands }) {
    this.chartData = chartData;
    const zone = chartData.timezone;
    const readout = html("span", { class: "readout" });
    const caption = html("figcaption", {}, html("h3", {}, title), html("span", { class: "note" }), readout);
    this.figure = parent.appendChild(html("figure", {}, caption));
    const tickText = (time) => (clockText(time, zone) === "00:00" ? dayText(time, zone) : clockText(time, zone));
    const readOut = (plot) => {
      const time = plot.posToVal(plot.cursor.left, "x");
      const said = () => describe?.(time, plot) ?? valuesAt(plot, time, valueText);
      readout.textContent = plot.cursor.left >= 0 ? `${momentText(time, zone)} · ${said()}` : "";
    };
    const options = {
      height,
      bands,
      padding: [6, 18, timeAxis === false ? 2 : 0, 0],
      tzDate: (time) => uPlot.tzDate(new Date(time * 1000), zone ?? "UTC"),
      cursor: { y: false, points: { show: false }, drag: { x: false }, sync: { key: "time" } },
      scales: { x: { range: () => [this.chartData.from_s, this.chartData.until_s] }, y: { range } },
      axes: [
        axis({ size: timeAxis === false ? 0 : 22, gap: 4, space: 55, values: (_, times) => times.map(tickText) }),
        axis({ size: 48, space: 22, ...yAxis }),
      ],
      series: [{}, ...series.map((each) => ({ points: { show: false }, ...each }))],
      hooks: { draw: [(plot) => draw?.(plot), (plot) => this.markNow(plot)], setCursor: [readOut] },
    };
    this.plot = mount(this.figure, options, [[], ...series.map(() => [])]);
  }

  update(chartData, lines) {
    this.chartData = chartData;
    const tables = lines.map((line) => [line.times_s, line.values]);
    // The first table keeps the axes in place while every line is empty.
    const [times, , ...values] = uPlot.join([[[chartData.from_s, chartData.until_s], [0, 0]], ...tables]);
    this.plot.setData([times, ...values]);
  }

  markNow({ ctx, bbox, valToPos }) {
    if (this.chartData.now_s == null) return;
    ctx.fillStyle = colour("ink");
    ctx.fillRect(Math.round(valToPos(this.chartData.now_s, "x", true)), bbox.top, uPlot.pxRatio, bbox.height);
  }
}

function valuesAt(plot, time, valueText) {
  const [times] = plot.data;
  const said = plot.series.slice(1).map((series, index) => {
    const values = plot.data[index + 1];
    const before = values.findLastIndex((value, at) => value !== undefined && times[at] <= time);
    const goesOn = values.some((value, at) => value != null && times[at] >= time);
    return series.name && goesOn && values[before] != null && `${series.name} ${valueText(values[before])}`;
  });
  return said.filter(Boolean).join(" · ");
}
