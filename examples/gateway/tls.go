package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/execauth/execauth/tiToken/config"
)

// followWorkerTLS returns the settings for workers' connections. clientCA may be empty.
func followWorkerTLS(cert, key, clientCA string) (*followed[tls.Config], error) {
	return newFollowed("worker_tls", given(cert, key, clientCA), func(files []file) (*tls.Config, error) {
		pair, err := keyPair(files[0], files[1])
		if err != nil {
			return nil, err
		}
		// A resumed session would skip the check of the worker's certificate.
		cfg := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
		if clientCA == "" {
			return cfg, nil
		}
		cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		return cfg, trust(cfg.ClientCAs, files[2:])
	})
}

// followUpstreamTLS returns the settings for connections to Airflow. It trusts and presents what the Task SDK would.
func followUpstreamTLS(api config.TLS, log *slog.Logger) (*followed[tls.Config], error) {
	if (api.ClientCert == "") != (api.ClientKey == "") {
		return nil, errors.New("set client_ssl_cert and client_ssl_key together")
	}
	// The setting is first of all the API server's, and one airflow.cfg may serve every host.
	if _, err := os.Stat(api.Cert); api.Cert != "" && errors.Is(err, fs.ErrNotExist) {
		log.Warn("[api] ssl_cert is not on this host, so it is not trusted", "file", api.Cert)
		api.Cert = ""
	}
	return newFollowed("upstream_tls", given(api.ClientCert, api.ClientKey, api.CAFile, api.Cert), func(files []file) (*tls.Config, error) {
		cfg := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if api.ClientCert != "" {
			pair, err := keyPair(files[0], files[1])
			if err != nil {
				return nil, err
			}
			cfg.Certificates, files = []tls.Certificate{pair}, files[2:]
		}
		if api.CAFile == "" || api.UsePublicCerts {
			var err error
			if cfg.RootCAs, err = x509.SystemCertPool(); err != nil {
				return nil, err
			}
		}
		return cfg, trust(cfg.RootCAs, files)
	})
}

func given(names ...string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return name == "" })
}

func keyPair(cert, key file) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(pemText(cert), pemText(key))
	if err != nil {
		return pair, fmt.Errorf("%s and %s must hold a certificate and its unencrypted key, in PEM: %w", cert.name, key.name, err)
	}
	return pair, nil
}

func trust(pool *x509.CertPool, files []file) error {
	for _, f := range files {
		if !pool.AppendCertsFromPEM(pemText(f)) {
			return fmt.Errorf("%s holds no certificate in PEM", f.name)
		}
	}
	return nil
}

// pemText undoes what a Windows editor does. Package pem would silently skip a block after a byte-order mark.
func pemText(f file) []byte {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), f.data) // What fails here fails as PEM too.
	return bytes.ReplaceAll(text, []byte("\uFEFF"), nil)
}
