// The daemon's JSON API. Addresses are relative, so the page also works under a proxy's sub-path.

const PATIENCE_MS = 8000;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function call(route, options = {}) {
  const response = await fetch(`api/v1/${route}`, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  const document = await response.json();
  if (!response.ok) throw new Refused(response.status, document.error);
  return document;
}
