package reload

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// KeyPair reads a certificate chain and its key.
func KeyPair(cert, key File) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(pemText(cert), pemText(key))
	if err != nil {
		return pair, fmt.Errorf("%s and %s must hold a certificate and its unencrypted key, in PEM: %w", cert.Name, key.Name, err)
	}
	return pair, nil
}

// Trust adds the certificates in files to pool.
func Trust(pool *x509.CertPool, files []File) error {
	for _, f := range files {
		if !pool.AppendCertsFromPEM(pemText(f)) {
			return fmt.Errorf("%s holds no certificate in PEM", f.Name)
		}
	}
	return nil
}

// pemText undoes what a Windows editor does. Package pem would silently skip a block after a byte-order mark.
func pemText(f File) []byte {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), f.Data) // What fails here fails as PEM too.
	return bytes.ReplaceAll(text, []byte("\uFEFF"), nil)
}
