/** A mistake that whoever ran the command can correct. The command line prints its message alone and exits 1. */
export class UserError extends Error {
  override readonly name: string = "UserError";
}
