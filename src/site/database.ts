import { type Database, type DatabaseOptions, openDatabase } from "../platform/db/database.js";
import { MIGRATIONS } from "./migrations/list.js";

/** Opens a database that has brep's tables, creating or upgrading them first. Close it with `destroy()`. */
export function openBrepDatabase(options: DatabaseOptions): Promise<Database> {
  return openDatabase(options, MIGRATIONS);
}
