// Talks to the console, and keeps a page's choices in its address.

const TIMEOUT_MS = 40_000;

export class Refusal extends Error {
  // `status` is 0 where there was no answer.
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function ask(path, method = "GET", body = undefined) {
  const options = { method, signal: AbortSignal.timeout(method === "GET" ? TIMEOUT_MS / 4 : TIMEOUT_MS) };
  if (method !== "GET") Object.assign(options, { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
  const response = await fetch(path, options).catch(() => null);
  const content = await response?.json().catch(() => null);
  if (!content) throw new Refusal(response?.ok ? 0 : (response?.status ?? 0), "the console does not answer");
  if (!response.ok) throw new Refusal(response.status, content.error);
  return content;
}

export function address(path, values) {
  const given = Object.entries(values).flatMap(([key, value]) => [value].flat().map((each) => [key, each]));
  const query = new URLSearchParams(given.filter(([, value]) => value !== null && value !== undefined && value !== ""));
  return query.size ? `${path}?${query}` : path;
}

export const incidentAddress = (id) => `/incidents/${encodeURIComponent(id)}`;
export const streamAddress = (name) => `/streams?${new URLSearchParams({ name })}`;

export const chosen = () => Object.fromEntries(new URLSearchParams(location.search));

export const refresh = () => dispatchEvent(new Event("refresh"));

export function choose(changes) {
  history.replaceState(null, "", address(location.pathname, { ...chosen(), ...changes }));
  refresh();
}

// For a text field: chooses once the typing pauses.
export function chooseSoon(key, alsoChosen) {
  let timer;
  return ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => choose({ [key]: target.value.trim(), ...alsoChosen }), 200);
  };
}
