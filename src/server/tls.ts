import type { Config } from "../config/config.js";
import type { TlsFiles } from "../platform/http/listener.js";

export function tlsFilesOf(config: Config): TlsFiles | undefined {
  const [certificate, key] = [config["tls-certificate"], config["tls-key"]];
  return certificate === undefined || key === undefined ? undefined : { certificates: [certificate], key };
}
