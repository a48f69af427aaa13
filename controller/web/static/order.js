// The override dialog. The token stays in its field, and is gone when the page is closed.
import { ask } from "./daemon.js";
import { byId, html, show } from "./dom.js";
import { seconds } from "./format.js";

const dialog = byId("order");
const form = dialog.querySelector("form");
const fields = form.elements;
let subject;

// `latest()` gives what the page last heard.
export function takeOrders(latest) {
  document.querySelector("main").addEventListener("click", ({ target }) => {
    if (target.dataset.link != null || target.dataset.subjectTank != null) open(latest(), { ...target.dataset });
  });
  fields.close.addEventListener("click", () => dialog.close());
  form.addEventListener("input", () => renew());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    send(latest().status);
  });
}

function open({ status, orders }, { link, subjectTank: tank, release }) {
  const { kind, on } = tank == null ? status.links[link] : { kind: "tank" };
  const [start, stop] = kind === "pump" ? ["Run", "Stop"] : ["Open", "Close"];
  const usual = tank == null ? [["on", start], ["off", stop]] : [["accept", "The level was measured, and is as read"]];
  const actions = release ? [["release", "Release"]] : usual;
  fields.action.replaceChildren(...actions.map(([value, text]) => html("option", { value }, text)));
  if (actions.length > 1) fields.action.value = on ? "off" : "on";
  const verb = release ? "Release" : tank == null ? "Override" : "Accept the level of";
  show(byId("order-title"), `${verb} ${kind} ${tank ?? link}`);
  byId("order-span").hidden = actions.length === 1;
  byId("order-token").hidden = orders !== "token";
  fields.reason.value = "";
  subject = { pump: link, tank, target: release };
  renew();
  dialog.showModal();
}

// An order that is sent again unchanged keeps its id, so it cannot take effect twice.
function renew() {
  subject.id = `web-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;
  fields.send.disabled = false;
  say("", "");
}

function say(message, tone) {
  byId("order-answer").className = tone;
  show(byId("order-answer"), message);
}

async function send(status) {
  const action = fields.action.value;
  const until = new Date(1000 * (seconds(status.time) + 60 * fields.minutes.value));
  const order = { ...subject, action, operator: fields.operator.value, reason: fields.reason.value || undefined };
  fields.send.disabled = true;
  say("Sending…", "");
  try {
    // A header holds bytes, so the token goes as UTF-8.
    const token = String.fromCharCode(...new TextEncoder().encode(fields.token.value.trim()));
    const { code, body } = await ask("api/override", 20000, {
      method: "POST",
      headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
      body: JSON.stringify(byId("order-span").hidden ? order : { ...order, until }),
    });
    const { accepted, message } = body;
    const verdict = accepted ? "Accepted. " : code === 504 ? "" : "Refused. ";
    say(verdict + message, accepted ? "override" : "critical");
    fields.send.disabled = Boolean(accepted);
  } catch {
    say("The daemon did not answer. The order may or may not hold: look before you repeat it.", "critical");
    fields.send.disabled = false;
  }
}
