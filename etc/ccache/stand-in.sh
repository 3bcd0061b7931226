# Stands in for a compiler, or for ccache, on a build's PATH. The agent puts these variables before this text:
#   brep_program          the real program
#   brep_ccache           the real ccache
#   brep_scripts          the directory of these scripts
#   brep_earlier_results  the directory with the results of earlier builds
#   brep_new_results      the directory for this build's results and statistics

# A build that runs "ccache g++" by itself gets the same as one that runs "g++".
if [ "$brep_program" = "$brep_ccache" ]; then
  case $(command -v -- "${1:-.}") in "$brep_scripts"/*) exec "$@" ;; esac
  exec "$brep_program" "$@"
fi

# The real program may be a wrapper that runs the next compiler on PATH, which must not be this script again.
PATH=:$PATH:
while :; do
  case $PATH in *":$brep_scripts:"*) PATH=${PATH%%":$brep_scripts:"*}:${PATH#*":$brep_scripts:"} ;; *) break ;; esac
done
PATH=${PATH#:}
PATH=${PATH%:}

# Leaves out what is not a compilation, and what has inputs or outputs that ccache may not know of.
is_cacheable() {
  brep_compiles=false
  for brep_word; do
    case $brep_word in
      -c) brep_compiles=true ;;
      -D*) ;;
      @* | *.s | assembler | -xassembler | -Wa,*=* | -Xassembler | -Xclang | -B* | -specs | --config | *=native) return 1 ;;
      -fmodule* | -fprebuilt-module* | -fplugin* | -fprofile-use* | -fauto-profile* | -fbranch-probabilities) return 1 ;;
      -fpch-* | -fdump* | -fopt-info* | -fsave-* | -ftime-* | -fcallgraph-info*) return 1 ;;
      -*=*) if [ -f "${brep_word##*=}" ]; then return 1; fi ;;
    esac
  done
  $brep_compiles
}
is_cacheable "$@" || exec "$brep_program" "$@"

# compile.sh gets the command line from these variables.
export brep_words=0
for brep_word; do
  brep_words=$((brep_words + 1))
  export "brep_word_$brep_words=$brep_word"
done

# build2 compiles sources whose macros are not yet expanded. ccache 4.7 drops the option for that, unless told not to.
case " $* " in *" -fdirectives-only "*)
  for brep_word; do
    shift
    if [ "$brep_word" = -fdirectives-only ]; then set -- "$@" --ccache-skip; fi
    set -- "$@" "$brep_word"
  done
esac

# The direct mode is off, because it overlooks a new header that hides another.
export CCACHE_NODIRECT=1 CCACHE_NODEPEND=1 CCACHE_SLOPPINESS= CCACHE_CONFIGPATH=/dev/null
export CCACHE_PREFIX="$brep_scripts/brep-compile" CCACHE_PREFIX_CPP="$brep_scripts/brep-preprocess"
export CCACHE_DIR="$brep_new_results" CCACHE_TEMPDIR="$brep_new_results/tmp"
export CCACHE_STATSLOG="$brep_new_results/statistics" CCACHE_REMOTE_ONLY=1
export CCACHE_REMOTE_STORAGE="file:$brep_earlier_results|layout=flat|read-only file:$brep_new_results/new|layout=flat"
exec "$brep_ccache" "$brep_program" "$@"
