# docs/deploying.md says how to build and run this image.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
# It has the C libraries and CA certificates, and no shell.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILD_IMAGE} AS build
# etcd's client needs protoc. Debian keeps only the latest patch of a package, so a pin would break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libprotobuf-dev protobuf-compiler \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /chunkherd
ARG PROFILE=release
ENV CARGO_INCREMENTAL=0

# The dependencies of an empty crate make a layer that outlasts changes to the source. Cargo wants a
# file for every target, so all but the binary leave the manifest. It finds the library by itself.
COPY Cargo.toml Cargo.lock ./
RUN sed -i -E '/^\[+(bench|example|lib|test)\]/,/^$/d' Cargo.toml \
    && mkdir src \
    && printf '//! Empty.\nfn main() {}\n' > build.rs \
    && cp build.rs src/main.rs \
    && cargo build --locked --features etcd --profile "${PROFILE}"

COPY build.rs ./
COPY proto proto
COPY src src
RUN touch build.rs src/main.rs \
    && cargo build --locked --features etcd --profile "${PROFILE}" \
    && mkdir -p /out/state \
    && cp target/*/chunkherd /out

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/chunkherd /usr/local/bin/chunkherd
# A new volume takes its owner from the directory that it covers.
COPY --from=build --chown=65532:65532 /out/state /var/lib/chunkherd
USER 65532:65532
WORKDIR /var/lib/chunkherd
# The scheduler's gRPC and HTTP, the gateway, the worker.
EXPOSE 7070 7071 7080 7083 7090
HEALTHCHECK --interval=5s --timeout=5s --start-period=5m CMD ["chunkherd", "health"]
ENTRYPOINT ["chunkherd"]
CMD ["serve", "--listen=0.0.0.0:7070", "--http-listen=0.0.0.0:7071"]
