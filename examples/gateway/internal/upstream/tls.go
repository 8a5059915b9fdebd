package upstream

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/tiToken/config"
)

// FollowTLS returns the settings for connections to Airflow. It trusts and presents what the Task SDK would.
func FollowTLS(api config.TLS, log *slog.Logger) (*reload.Followed[tls.Config], error) {
	if (api.ClientCert == "") != (api.ClientKey == "") {
		return nil, errors.New("set client_ssl_cert and client_ssl_key together")
	}
	// The setting is first of all the API server's, and one airflow.cfg may serve every host.
	if _, err := os.Stat(api.Cert); api.Cert != "" && errors.Is(err, fs.ErrNotExist) {
		log.Warn("[api] ssl_cert is not on this host, so it is not trusted", "file", api.Cert)
		api.Cert = ""
	}
	return reload.New("upstream_tls", given(api.ClientCert, api.ClientKey, api.CAFile, api.Cert), func(files []reload.File) (*tls.Config, error) {
		cfg := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
		if api.ClientCert != "" {
			pair, err := reload.KeyPair(files[0], files[1])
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
		return cfg, reload.Trust(cfg.RootCAs, files)
	})
}

func given(names ...string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return name == "" })
}
