// The image's health check. It asks the container's own server, under the root and with the scheme that is configured.
import http from "node:http";
import https from "node:https";
import { readConfig } from "../../dist/config/config.js";

const { config } = readConfig(process.env.BREP_CONFIG);
const client = config["tls-certificate"] === undefined ? http : https;
// The certificate is for the site's public name, and not for this address.
const target = { host: "127.0.0.1", port: process.argv[2] ?? 8080, rejectUnauthorized: false };

client
  .get({ ...target, path: `${config.root}-/health` }, (response) => {
    process.exitCode = response.statusCode === 200 ? 0 : 1;
    response.pipe(process.stdout);
  })
  .on("error", (error) => {
    console.log(error.message);
    process.exitCode = 1;
  });
