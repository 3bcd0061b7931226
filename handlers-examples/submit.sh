#!/bin/sh
# A submit handler: takes .tar.gz archives, and leaves them queued. Needs brep on PATH.
set -eu
for directory; do :; done # The last argument.

archive=$(brep manifest get archive "$directory/request.manifest")

# Without a reference, the server adds the request's own.
case $archive in
  *.tar.gz) printf ': 1\nstatus: 200\nmessage: package submission is queued\n' ;;
  *) printf ': 1\nstatus: 400\nmessage: only .tar.gz archives are taken\n' ;;
esac
