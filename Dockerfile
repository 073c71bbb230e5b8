FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY kernels kernels
COPY service service
RUN python3 -m venv /opt/volstream \
    && /opt/volstream/bin/pip install --no-cache-dir --disable-pip-version-check .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/volstream /opt/volstream
RUN install -d -o 10001 -g 10001 /var/lib/volstream
# Kernels are compiled for the processor they run on, so their cache is on the volume, not in the image.
ENV PATH=/opt/volstream/bin:$PATH \
    VOLSTREAM_GRPC=0.0.0.0:50051 \
    VOLSTREAM_HTTP=0.0.0.0:9464 \
    VOLSTREAM_DATA_DIR=/var/lib/volstream/data \
    VOLSTREAM_CACHE_DIR=/var/lib/volstream/cache
USER 10001:10001
VOLUME /var/lib/volstream
EXPOSE 50051 9464
ENTRYPOINT ["volstream"]
CMD ["serve"]
