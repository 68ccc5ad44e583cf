# docker build -f Containerfile -t quickhit .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin quickhit && scripts/build-root target/release/quickhit /image

FROM scratch
COPY --from=build /image/ /
# By number, so that Kubernetes can tell that it is not root. scripts/build-root makes this user.
USER 65532:65532
ENV PATH="/usr/bin"
ENV QUICKHIT_LISTEN="0.0.0.0:8080 [::]:8080"
ENV QUICKHIT_ADMIN_LISTEN="127.0.0.1:8081"
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=3s CMD ["/usr/bin/quickhit", "health"]
ENTRYPOINT ["/usr/bin/quickhit"]
