// The middle service: fetches a note from its owner's folder on the file server.
const http = require("node:http");
const axios = require("axios");

/**
 * @param {http.IncomingMessage} request
 * @returns {Promise<{status: number, data: string}>}
 */
async function fetchNote(request) {
  const url = new URL(request.url ?? "/", "http://store");
  const owner = /^\/owners\/([^/]+)$/.exec(url.pathname)?.[1];
  const name = url.searchParams.get("name");
  if (!owner || !name) {
    return { status: 404, data: "no such note\n" };
  }
  console.log(`fetching ${name} for ${owner}`);
  // The bug: a name such as `../bob/todo.txt` leaves the owner's folder.
  return axios.get(`http://notes-files/${owner}/${name}`, { responseType: "text", timeout: 10_000, validateStatus: null });
}

http
  .createServer((request, response) => {
    fetchNote(request).then(
      ({ status, data }) => response.writeHead(status).end(data),
      (/** @type {unknown} */ error) => response.writeHead(502).end(`${error}\n`),
    );
  })
  .listen(Number(process.env.PORT ?? 8082), "127.0.0.1");
