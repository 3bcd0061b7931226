#!/bin/sh
# An upload handler: moves each upload to ROOT/PACKAGE/ID, where its argument is ROOT. Needs brep on PATH.
set -eu
root=$1
directory=$2

# The server writes this value from the build's session, so it is a valid package name.
name=$(brep manifest get name "$directory/request.manifest")

mkdir -p "$root/$name"
mv "$directory" "$root/$name/"
printf ': 1\nstatus: 200\nmessage: upload is stored\n'
