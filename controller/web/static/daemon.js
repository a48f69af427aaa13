// Requests to the daemon.

const STANDBY = 503;
const TRIES = 10;

// Behind a load balancer a request may reach the standby. It closes the connection, so that the next try is routed again.
export async function ask(path, timeoutMs, options = {}) {
  for (let tries = 1; ; tries++) {
    const reply = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(timeoutMs), ...options });
    const body = await reply.json();
    if (reply.status !== STANDBY || tries === TRIES) return { code: reply.status, body };
  }
}
