# To publish, set the repository variables REGISTRY (its host) and IMAGE_NAME (such as lab/bids-fnorm), and
# the secrets REGISTRY_USER and REGISTRY_TOKEN.
name: Container

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  image:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, ubuntu-24.04-arm]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    env:
      IMAGE: bids-fnorm:test
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Build the image and run both levels in it
        run: make container-test ENGINE=docker
      - name: Publish the x86-64 image that was tested
        if: github.ref_type == 'tag' && runner.arch == 'X64'
        env:
          REGISTRY: ${{ vars.REGISTRY }}
          IMAGE_NAME: ${{ vars.IMAGE_NAME }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN }}
        run: |
          : "${REGISTRY:?Set the repository variable REGISTRY}"
          : "${IMAGE_NAME:?Set the repository variable IMAGE_NAME}"
          : "${REGISTRY_TOKEN:?Set the repository secret REGISTRY_TOKEN}"
          version=${GITHUB_REF_NAME#v}
          if [ "$(docker run --rm "$IMAGE" --version)" != "bids-fnorm $version" ]; then
            echo "::error::The tag $GITHUB_REF_NAME is not the version in bids_fnorm/__init__.py."
            exit 1
          fi
          docker login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          for tag in "$version" latest; do
            docker tag "$IMAGE" "$REGISTRY/$IMAGE_NAME:$tag"
            docker push "$REGISTRY/$IMAGE_NAME:$tag"
          done
