#!/bin/sh
# Build and push the image, and store the template that points to it.
set -eu
[ $# -eq 2 ] || { echo "usage: $0 IMAGE gs://BUCKET/TEMPLATE.json" >&2; exit 2; }
cd "$(dirname "$0")/../.."

docker build --platform linux/amd64 --file deploy/dataflow/Dockerfile --tag "$1" .
docker push "$1"
gcloud dataflow flex-template build "$2" \
    --image "$1" --sdk-language PYTHON --metadata-file deploy/dataflow/metadata.json
