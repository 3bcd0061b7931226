// Runs in a container that has no network: `node relay-main.js SOCKET PORT DESCRIPTORS PROGRAM ARGUMENT...`.
// It relays a loopback port to a socket of the host for as long as the program runs. Only this file is mounted there,
// so it can import nothing of ours.
import { spawn } from "node:child_process";
import { connect, createServer } from "node:net";
import { constants } from "node:os";

const [socket = "", port, descriptors = "", program = "", ...args] = process.argv.slice(2);
const passed = ["0", "1", "2", ...descriptors.split(",").filter(Boolean)].map(Number);
const stdio = Array.from({ length: Math.max(...passed) + 1 }, (_, index) =>
  passed.includes(index) ? index : "ignore",
);

createServer({ allowHalfOpen: true }, (client) => {
  const gateway = connect({ path: socket, allowHalfOpen: true });
  client.on("error", () => gateway.destroy());
  gateway.on("error", () => client.destroy());
  client.pipe(gateway).pipe(client);
}).listen(Number(port), "127.0.0.1", () => {
  spawn(program, args, { stdio }).on("exit", (code, signal) => {
    process.exit(signal ? 128 + constants.signals[signal] : code);
  });
});
