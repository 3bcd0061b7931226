import { sha256 } from "../../fsops/sha256.js";

export const checksumOf = (value: unknown): string => sha256(JSON.stringify(value));
