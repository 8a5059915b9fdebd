# In the folder of an unpacked Linux archive:
#
#     docker build -f deploy/Dockerfile -t execauth-gateway .

# Only for its list of public authorities, without which a JWKS at an HTTPS URL cannot be fetched.
FROM alpine:3 AS authorities

FROM scratch
COPY --from=authorities /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY gateway /gateway
COPY tokentool /tokentool
COPY licenses /licenses
USER 65532:65532
ENTRYPOINT ["/gateway"]
