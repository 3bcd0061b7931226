import { environmentSchema, type GuestChoice } from "../../sandbox/environments/definition.js";

/** The keys with which an environment asks for a virtual machine. `[sandbox]` and `[images]` have them too. */
export const guestKeys = { isolation: environmentSchema.shape.isolation, vm: environmentSchema.shape.vm };
export const guestTable = guestKeys.vm.unwrap();

export const guestChoiceOf = ({ isolation, vm }: GuestChoice): GuestChoice => ({ isolation, vm });
