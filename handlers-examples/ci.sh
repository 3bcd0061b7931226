#!/bin/sh
# A CI handler: appends each request's id and repository to the file that its argument names. Needs brep on PATH.
set -eu
queue=$1
directory=$2

value() { brep manifest get "$1" "$directory/request.manifest"; }

# A simulation must have no visible effect.
if ! value simulate >/dev/null 2>&1; then
  id=$(value id)
  repository=$(value repository)
  printf '%s %s\n' "$id" "$repository" >>"$queue"
fi
printf ': 1\nstatus: 200\nmessage: CI request is queued\n'
