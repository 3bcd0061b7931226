import { Option } from "commander";

/** `--config FILE`, as every command on a site takes it. */
export const configOption = (): Option =>
  new Option("--config <file>", "the server's configuration").env("BREP_CONFIG").makeOptionMandatory();
