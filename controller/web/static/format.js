// Words for times and figures. Times are Unix seconds, shown in the site's zone and never in the browser's.

const formats = new Map();

export function dateText(time, timeZone, parts) {
  const key = JSON.stringify([timeZone, parts]);
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone, hourCycle: "h23", ...parts }));
  return formats.get(key).format(time * 1000);
}

export const seconds = (iso) => Date.parse(iso) / 1000;

export const clockText = (time, zone) => dateText(time, zone ?? "UTC", { hour: "2-digit", minute: "2-digit" });

// A plan for a bare network file has no zone and no date.
export const dayText = (time, zone) =>
  zone ? dateText(time, zone, { day: "numeric", month: "short" }) : `Day ${Math.floor(time / 86400) + 1}`;

export const momentText = (time, zone) => `${dayText(time, zone)} ${clockText(time, zone)}`;

export function whenText(iso, status) {
  const [time, zone] = [seconds(iso), status.timezone];
  return dayText(time, zone) === dayText(seconds(status.time), zone) ? clockText(time, zone) : momentText(time, zone);
}

export function spanText(span) {
  const minutes = Math.round(span / 60);
  if (span < 90) return `${Math.max(Math.round(span), 0)} s`;
  if (minutes < 90) return `${minutes} min`;
  return minutes < 2880 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 1440)} days`;
}

export const numberText = (value, digits = 0) =>
  value.toLocaleString("en-GB", { minimumFractionDigits: digits, maximumFractionDigits: digits });

export const moneyText = (value, currency) => `${numberText(value, Math.abs(value) < 1000 ? 2 : 0)} ${currency}`.trim();

export const fewText = (names) =>
  names.slice(0, 3).join(", ") + (names.length > 3 ? ` and ${names.length - 3} more` : "");

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
