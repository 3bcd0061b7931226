import { SOCKET_DESCRIPTOR } from "../launch.js";

/**
 * The `brep-request` script, with which a build asks for something privileged, such as installing a package. It needs
 * only `sh` and `sleep`, so it runs in any root file system. It sends the request as one line on the socket, and reads
 * the answer from files, because concurrent clients would read each other's answers from a shared socket. In a
 * virtual machine, that descriptor is a pipe.
 */
export const CLIENT = `#!/bin/sh
for word do
  case $word in ''|*[[:space:]]*) echo "brep-request: an argument is empty or has white space" >&2; exit 2 ;; esac
done
if [ ! -S /proc/self/fd/${SOCKET_DESCRIPTOR} ] && [ ! -p /proc/self/fd/${SOCKET_DESCRIPTOR} ]; then
  echo "brep-request: descriptor ${SOCKET_DESCRIPTOR} is not the request socket; a program in between closed it" >&2
  exit 2
fi
read -r id </proc/sys/kernel/random/uuid
answer=\${0%/*}/../$id
printf '%s\\n' "$id $*" >&${SOCKET_DESCRIPTOR} || exit 2
until [ -e "$answer/status" ]; do sleep 0.05 2>/dev/null || sleep 1; done
show() { while IFS= read -r line || [ -n "$line" ]; do printf '%s\\n' "$line"; done; }
show <"$answer/stderr" >&2
show <"$answer/stdout"
read -r status <"$answer/status"
exit "$status"
`;
