// The admin API. The token is kept for this tab alone.

export class Refused extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export function useToken(token) {
  sessionStorage.setItem('token', token);
}

export async function ask(path, { body, signal = AbortSignal.timeout(10_000) } = {}) {
  const headers = { 'Content-Type': 'application/json' };
  const token = sessionStorage.getItem('token');
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  const method = body ? 'POST' : 'GET';
  const response = await fetch(`api/${path}`, { method, headers, signal, body: JSON.stringify(body), cache: 'no-store' });
  if (!response.ok) throw new Refused(response.status, (await response.json()).error);
  return response;
}

export async function get(path) {
  return (await ask(path)).json();
}
