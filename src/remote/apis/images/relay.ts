// Runs in the builder's container, which has no network: `node relay.js SOCKET PORT PROGRAM ARGUMENT...`.
// It relays a loopback port to the gateway's socket for as long as the program runs. Only this file is mounted there,
// so it can import nothing of ours.
import { spawn } from "node:child_process";
import { connect, createServer } from "node:net";
import { constants } from "node:os";

const [socket = "", port, program = "", ...args] = process.argv.slice(2);

createServer({ allowHalfOpen: true }, (client) => {
  const gateway = connect({ path: socket, allowHalfOpen: true });
  client.on("error", () => gateway.destroy());
  gateway.on("error", () => client.destroy());
  client.pipe(gateway).pipe(client);
}).listen(Number(port), "127.0.0.1", () => {
  spawn(program, args, { stdio: "inherit" }).on("exit", (code, signal) => {
    process.exit(signal ? 128 + constants.signals[signal] : code);
  });
});
