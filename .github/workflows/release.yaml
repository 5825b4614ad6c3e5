name: Release
on:
  push:
    tags: ["v*"]
  pull_request:
    paths: [Dockerfile, .dockerignore, Cargo.lock, charts/**]
  workflow_dispatch:
permissions:
  contents: read

jobs:
  image:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the image, and see that both programs start
        run: |
          image=larder:$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
          docker build --tag "$image" .
          docker run --rm "$image" larder-operator --version
          docker run --rm "$image" larder-sidecar --version
          docker save --output image.tar "$image"
      - uses: actions/upload-artifact@v4
        with: {name: "image-${{ matrix.architecture }}", path: image.tar}

  chart:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: See that the chart and the tag name the image's version
        run: |
          version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
          test "$(sed -n 's/^appVersion: *//p' charts/larder/Chart.yaml | tr -d '"')" = "$version"
          test "$GITHUB_REF_TYPE" != tag || test "$GITHUB_REF_NAME" = "v$version"
      - run: helm lint --strict charts/larder && helm package charts/larder
      - uses: actions/upload-artifact@v4
        with: {name: chart, path: larder-*.tgz}
