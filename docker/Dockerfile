# From the top of the repository: docker build -f docker/Dockerfile -t evenkeel .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked
RUN docker/assemble target/release/evenkeel /image

FROM scratch
COPY --from=build /image /
USER 65532:65532
VOLUME /var/lib/evenkeel
EXPOSE 8080 9190
# Asks over the private socket, so it works whatever admin.address is.
HEALTHCHECK --interval=10s --timeout=5s --start-period=5s CMD ["/usr/bin/evenkeel", "status"]
ENTRYPOINT ["/usr/bin/evenkeel"]
CMD ["run"]
