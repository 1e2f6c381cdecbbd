#!/usr/bin/env bash
# Submit the four numbered levels to Slurm, each waiting for the one before. See docs/clusters.md.
#
#     slurm.sh IMAGE BIDS_DIR OUTPUT_DIR [bids-fnorm options]
#
# IMAGE is an Apptainer image, or "none" for the bids-fnorm on the PATH. From the environment:
#     PARTICIPANT_SBATCH, GROUP_SBATCH   sbatch options for the array jobs and for the two single jobs
#     MAX_JOBS                           the most jobs in an array; beyond it each takes several subjects
#     LABELS                             a file with a subject a line, in place of BIDS_DIR's sub-* folders
set -euo pipefail

fail() {
    echo "error: $1" >&2
    exit "$2"
}

submit() {
    [ $# -ge 3 ] || fail "Usage: $0 IMAGE BIDS_DIR OUTPUT_DIR [bids-fnorm options]" 64
    local image=$1 bids out most=${MAX_JOBS:-1000} option labels=() script logs
    [ -d "$2" ] || fail "$2 is not a folder. Give the BIDS dataset." 66
    bids=$(realpath -s -- "$2") out=$(realpath -sm -- "$3") script=$(realpath -- "$0")
    shift 3
    if [ "$image" != none ]; then
        [ -e "$image" ] || fail "There is no image $image. Give a .sif file, or none." 66
        image=$(realpath -s -- "$image")
        [[ $bids$out != *[,:\"]* ]] ||
            fail "Apptainer cannot bind $bids or $out. Use paths without a comma, colon or double quote." 64
    fi
    [[ $out != *\\* ]] || fail "Slurm cannot write logs under $out. Use a path without a backslash." 64
    [[ $most =~ ^[1-9][0-9]*$ ]] || fail "MAX_JOBS must be a whole number from 1; got $most." 64
    for option; do
        [[ $option != --participant[-_]label* ]] ||
            fail "The script gives each job its --participant-label. Leave the option out." 64
    done

    if [ -n "${LABELS:-}" ]; then
        [ -r "$LABELS" ] || fail "Cannot read $LABELS. Set LABELS to a file with a subject a line." 66
        mapfile -t labels < <(tr -d '\r' <"$LABELS" | grep .)
    else
        mapfile -t labels < <(find -L "$bids" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort)
    fi
    [ ${#labels[@]} -gt 0 ] || fail "${LABELS:-$bids} has no subjects. List them in a file, and set LABELS." 18
    for option in "${labels[@]}"; do
        [[ $option =~ ^(sub-)?[[:alnum:]+]+$ ]] ||
            fail "${LABELS:-$bids} has '$option', which is no subject label. List the subjects in LABELS." 65
    done

    # Jobs read this copy, so that the list cannot change while they wait.
    mkdir -p "$out/logs"
    logs=$(mktemp -d "$out/logs/slurm-$(date +%Y%m%d)-XXXX")
    chmod --reference="$out/logs" "$logs"
    printf '%s\n' "${labels[@]}" >"$logs/labels.txt"

    local log=${logs//%/%%}/%x # Slurm reads % in a log's path as a pattern
    local jobs=$((${#labels[@]} < most ? ${#labels[@]} : most)) level asked memory own id=
    unset "${!SLURM_MEM_PER_@}" # those of an interactive job would pass to the new ones
    for level in participant1 group1 participant2 group2; do
        if [[ $level = participant* ]]; then
            read -ra own <<<"${PARTICIPANT_SBATCH:-}"
            memory=4G asked=(--cpus-per-task=1 --time=2:00:00 "--array=0-$((jobs - 1))" "--output=$log-%a.out")
        else
            read -ra own <<<"${GROUP_SBATCH:-}"
            memory=16G asked=(--cpus-per-task=4 --time=12:00:00 "--output=$log.out")
        fi
        # sbatch refuses two ways of asking for memory, so the default gives way to any other.
        [[ " ${own[*]}" = *" --mem-per-"* || -n ${!SBATCH_MEM_PER_*} ]] || asked+=("--mem=$memory")
        # afterany: one bad subject must not hold up the rest, and a level redoes what the last left undone.
        id=$(sbatch --parsable "--job-name=fnorm-$level" "--chdir=$logs" ${id:+"--dependency=afterany:$id"} \
            "${asked[@]}" "${own[@]}" "$script" --job "$level" "$jobs" "$PWD" "$image" "$bids" "$out" "$@")
        id=${id%%;*}
        echo "$level: job $id"
    done
    echo "The jobs' messages go to $logs."
}

job() {
    local level=$1 jobs=$2 origin=$3 image=$4 bids=$5 out=$6 command=(bids-fnorm) labels=() limits
    shift 6
    if [[ $level = *2 && ! -e $out/tpl-fnorm/template.json ]]; then
        fail "There is no template. $PWD/fnorm-group1.out says why." 66
    fi
    if [[ $level = participant* ]]; then
        mapfile -t labels < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))~${jobs}p" labels.txt)
        labels=(--participant-label "${labels[@]}")
    fi
    local cores=${SLURM_CPUS_PER_TASK:-1} memory
    memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
    limits=(--nprocs "$cores")
    [ "$memory" = 0 ] || limits+=(--mem-mb "$memory")
    if [ "$image" != none ]; then
        # Not `apptainer run`, which passes the arguments through a shell. OUTPUT_DIR may lie in BIDS_DIR.
        command=(apptainer exec --cleanenv --bind "$bids:$bids:ro" --bind "$out:$out" "$image" bids-fnorm)
        export APPTAINERENV_SLURM_JOB_ID=${SLURM_JOB_ID:-} # by which a job that waits for this one names it
    fi
    cd "$origin"
    exec "${command[@]}" "$bids" "$out" "$level" "${limits[@]}" "${labels[@]}" "$@"
}

if [ "${1:-}" = --job ]; then
    job "${@:2}"
else
    submit "$@"
fi
