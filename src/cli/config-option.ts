import { Option } from "commander";

/** The `--config FILE` option of every command that works on a site. */
export const configOption = (): Option =>
  new Option("--config <file>", "the server's configuration").env("BREP_CONFIG").makeOptionMandatory();
