import type { z } from "zod";
import { type EnvironmentDefinition, environmentSchema } from "../../sandbox/environments/definition.js";

export type GuestChoice = Pick<EnvironmentDefinition, "isolation" | "vm">;

/** The keys with which an environment asks for a virtual machine. `[sandbox]` and `[images]` have them too. */
export const guestKeys = { isolation: environmentSchema.shape.isolation, vm: environmentSchema.shape.vm };
export const guestTable = guestKeys.vm.unwrap();

export const guestChoiceOf = ({ isolation, vm }: GuestChoice): GuestChoice => ({ isolation, vm });

export function needsGuest({ isolation, vm }: GuestChoice, context: z.RefinementCtx): void {
  if (!vm || isolation === "vm") return;
  context.addIssue({ code: "custom", path: ["vm"], message: 'needs a guest: set isolation = "vm"' });
}
