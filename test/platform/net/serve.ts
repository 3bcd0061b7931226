import { once } from "node:events";
import http from "node:http";
import { onTestFinished } from "vitest";

/** An HTTP server on loopback until the test ends. `requests` lists what reached it. */
export async function serve(handle) {
  const requests = [];
  const server = http.createServer((request, response) => {
    requests.push(request);
    handle(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  const { port } = server.address();
  return { port, host: `127.0.0.1:${port}`, url: `http://127.0.0.1:${port}`, requests };
}
