import { InvalidArgumentError } from "commander";
import { BadValue, type ValueType } from "../config/value-types.js";

/** Makes a parser for the command line from one of the configuration's value types. */
export const parseAs =
  <T>(type: ValueType<T>) =>
  (text: string): T => {
    try {
      return type.parse(text, process.cwd());
    } catch (error) {
      throw error instanceof BadValue ? new InvalidArgumentError(error.message) : error;
    }
  };
