package front

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/execauth/execauth/examples/gateway/internal/reload"
)

// FollowTLS returns the settings for workers' connections. clientCA may be empty.
func FollowTLS(cert, key, clientCA string) (*reload.Followed[tls.Config], error) {
	names := []string{cert, key}
	if clientCA != "" {
		names = append(names, clientCA)
	}
	return reload.New("worker_tls", names, func(files []reload.File) (*tls.Config, error) {
		pair, err := reload.KeyPair(files[0], files[1])
		if err != nil {
			return nil, err
		}
		// A resumed session would skip the check of the worker's certificate.
		cfg := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
		if clientCA == "" {
			return cfg, nil
		}
		cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		return cfg, reload.Trust(cfg.ClientCAs, files[2:])
	})
}

// explainExpiry says whose certificate has expired, and why its renewal did not help.
func explainExpiry(err error) error {
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	if !ok || invalid.Reason != x509.Expired || time.Now().Before(invalid.Cert.NotAfter) {
		return err
	}
	return fmt.Errorf("the certificate %.100q has expired, and a running task keeps the certificate that it started with: %w", invalid.Cert.Subject.CommonName, err)
}
