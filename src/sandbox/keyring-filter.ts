import { constants, endianness } from "node:os";

// Namespaces do not isolate the kernel's keyrings, which may hold the user's Kerberos tickets or disk keys. This
// seccomp filter makes the three keyring system calls fail with ENOSYS, as if the kernel had no keyrings.

/**
 * Each architecture's `AUDIT_ARCH_*` value and its number for `add_key`. `request_key` and `keyctl` are the next two.
 */
const ARCHITECTURES = {
  x86_64: [0xc000003e, 248],
  i386: [0x40000003, 286],
  aarch64: [0xc00000b7, 217],
  arm: [0x40000028, 309],
  riscv64: [0xc00000f3, 217],
  ppc64le: [0xc0000015, 269],
  s390x: [0x80000016, 278],
} as const;
const WITHOUT_X32_BIT = 0xbfffffff;

const [LOAD, AND, JUMP_IF_EQUAL, JUMP_IF_ABOVE, JUMP_IF_AT_LEAST, RETURN] = [0x20, 0x54, 0x15, 0x25, 0x35, 0x06];
const [NUMBER_OFFSET, ARCHITECTURE_OFFSET] = [0, 4];
const [ALLOW, FAIL_WITH] = [0x7fff0000, 0x00050000];

/** Encodes one BPF instruction. For a jump, `ifTrue` and `ifFalse` are the numbers of instructions to skip. */
function instruction(code: number, value: number, ifTrue = 0, ifFalse = 0): Uint8Array {
  const view = new DataView(new ArrayBuffer(8));
  const isLittleEndian = endianness() === "LE";
  view.setUint16(0, code, isLittleEndian);
  view.setUint8(2, ifTrue);
  view.setUint8(3, ifFalse);
  view.setUint32(4, value, isLittleEndian);
  return new Uint8Array(view.buffer);
}

export const KEYRING_FILTER: Uint8Array = Buffer.concat([
  ...Object.values(ARCHITECTURES).flatMap(([architecture, addKey]) => [
    instruction(LOAD, ARCHITECTURE_OFFSET),
    instruction(JUMP_IF_EQUAL, architecture, 0, 5),
    instruction(LOAD, NUMBER_OFFSET),
    instruction(AND, WITHOUT_X32_BIT),
    instruction(JUMP_IF_AT_LEAST, addKey, 0, 2),
    instruction(JUMP_IF_ABOVE, addKey + 2, 1, 0),
    instruction(RETURN, FAIL_WITH | constants.errno.ENOSYS),
  ]),
  instruction(RETURN, ALLOW),
]);
