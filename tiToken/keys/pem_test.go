package keys_test

import (
	"cmp"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func asUTF16(text string) string {
	out := []byte("\xff\xfe")
	for _, unit := range utf16.Encode([]rune(text)) {
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

// asPeopleSaveIt holds for both PEM and JSON.
func asPeopleSaveIt(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"byte-order mark": "\ufeff" + text,
		"CRLF":            crlf,
		"UTF-16":          asUTF16(crlf),
		"blank lines":     "\n\n" + strings.ReplaceAll(text, "\n", "\n\n"),
		"indented":        "  " + strings.ReplaceAll(text, "\n", " \n  "),
		"no final break":  strings.TrimSpace(text),
	}
}

func certificate() string {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	return block("CERTIFICATE", testkit.Must(x509.CreateCertificate(rand.Reader, template, template, testkit.RSA().Public(), testkit.RSA())))
}

func TestAPrivateKeyReadsAlikeHoweverItWasSaved(t *testing.T) {
	clean := string(testkit.PEM(testkit.RSA()))
	files := asPeopleSaveIt(clean)
	files["text above"] = "Bag Attributes\n    friendlyName: clé\n" + clean
	files["PKCS #1"] = block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(testkit.RSA()))
	files["after its certificate"] = certificate() + clean
	for name, file := range files {
		key, err := keys.ParsePEM([]byte(file))
		require.NoError(t, err, name)
		assert.NoError(t, knows(t, testkit.Key("RS256"), key), name)
	}
}

func TestAWrongKeyFileNamesCauseAndRemedy(t *testing.T) {
	clean := string(testkit.PEM(testkit.RSA()))
	ec := testkit.Must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader))
	exchange := testkit.Must(ecdh.X25519().GenerateKey(rand.Reader))
	legacy := &pem.Block{Type: "RSA PRIVATE KEY", Headers: map[string]string{"Proc-Type": "4,ENCRYPTED"}, Bytes: []byte("x")}
	for _, tc := range []struct{ name, file, cause, remedy string }{
		{"encrypted PKCS #8", block("ENCRYPTED PRIVATE KEY", []byte("x")), "encrypted", "openssl pkey"},
		{"encrypted PKCS #1", string(pem.EncodeToMemory(legacy)), "encrypted", "openssl pkey"},
		{"OpenSSH", block("OPENSSH PRIVATE KEY", []byte("x")), "OpenSSH", "ssh-keygen"},
		{"OpenSSH public", "ssh-ed25519 AAAAC3Nz ada@host", "OpenSSH public", "openssl genpkey"},
		{"public key", string(publicPEM(testkit.RSA().Public())), "public key", "PRIVATE KEY"},
		{"certificate", certificate(), "certificate", "PRIVATE KEY"},
		{"RSA-1024", string(testkit.PEM(testkit.Must(rsa.GenerateKey(rand.Reader, 1024)))), "1024 bits", "2048"},
		{"P-224", string(testkit.PEM(ec)), "P-224 is not supported", "P-256"},
		{"X25519", block("PRIVATE KEY", testkit.Must(x509.MarshalPKCS8PrivateKey(exchange))), "not RSA, ECDSA or Ed25519", "openssl genpkey"},
		{"DSA", block("DSA PRIVATE KEY", []byte("x")), "not RSA, ECDSA or Ed25519", "openssl genpkey"},
		{"two keys", clean + clean, "several", "keep only"},
		{"cut short", clean[:500], "cut short", "copy it again"},
		{"damaged", block("PRIVATE KEY", []byte("nonsense")), "damaged", "copy it again"},
		{"escaped breaks", strings.ReplaceAll(clean, "\n", `\n`), "written out", "real line break"},
		{"DER", string(testkit.Must(x509.MarshalPKCS8PrivateKey(testkit.RSA()))), "BEGIN", "-inform DER"},
		{"JWKS", `{"keys": []}`, "JSON", "trusted_jwks_url"},
		{"empty", " \n", "empty", "put a PEM key"},
		{"too large", clean + strings.Repeat("\n", 4<<20), "larger than", "4194304"},
	} {
		_, err := keys.ParsePEM([]byte(tc.file))
		require.ErrorContains(t, err, tc.cause, tc.name)
		assert.ErrorContains(t, err, tc.remedy, tc.name)
		assert.NotContains(t, err.Error(), clean[40:60], tc.name)
	}
}

func TestAPublicKeyOnlyVerifies(t *testing.T) {
	for _, file := range []string{
		string(publicPEM(testkit.RSA().Public())),
		block("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&testkit.RSA().PublicKey)),
		certificate(),
	} {
		key, err := keys.ParsePublicPEM([]byte(file))
		require.NoError(t, err)
		assert.NoError(t, knows(t, key, testkit.Key("RS256")))
		assert.Nil(t, key.SigningKey())
		_, err = key.Sign("input")
		assert.ErrorContains(t, err, "cannot sign")
	}

	_, err := keys.ParsePublicPEM(testkit.PEM(testkit.RSA()))
	assert.ErrorContains(t, err, "-pubout")
	_, err = keys.ParsePublicPEM(publicPEM(&rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 20000), E: 65537}))
	assert.ErrorContains(t, err, "20001 bits")
	_, err = keys.ParsePublicPEM(publicPEM(testkit.Must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader)).Public()))
	assert.ErrorContains(t, err, "P-224")
	_, err = keys.NewRing(testkit.Must(keys.ParsePublicPEM(publicPEM(testkit.RSA().Public()))))
	assert.ErrorContains(t, err, "cannot sign with a public key")
}

func FuzzParsePEM(f *testing.F) {
	for _, file := range asPeopleSaveIt(string(testkit.PEM(testkit.Ed25519()))) {
		f.Add([]byte(file))
	}
	for form := range strings.SplitSeq(string(testkit.Must(os.ReadFile("testdata/openssl-ecdsa.txt"))), "\n# ") {
		f.Add([]byte(form))
	}
	f.Add(publicPEM(testkit.Ed25519().Public()))
	f.Fuzz(func(t *testing.T, file []byte) {
		if key, err := keys.ParsePEM(file); err == nil {
			require.NoError(t, knows(t, key, key))
		}
		if key, err := keys.ParsePublicPEM(file); err == nil {
			require.Nil(t, key.SigningKey())
		}
	})
}

func TestAnECDSAKeyLoadsInEachFormThatOpenSSLWrites(t *testing.T) {
	forms := strings.Split(string(testkit.Must(os.ReadFile("testdata/openssl-ecdsa.txt"))), "\n# ")[1:]
	require.Len(t, forms, 17)
	first := map[string]*keys.Key{} // All forms for one algorithm hold one key.
	for _, form := range forms {
		title, file, _ := strings.Cut(form, "\n")
		t.Run(title, func(t *testing.T) {
			algorithm, _, _ := strings.Cut(title, " ")
			key, err := keys.ParsePEM([]byte(file))
			if algorithm == "none" {
				assert.ErrorContains(t, err, "P-256, P-384 or P-521")
				return
			}
			require.NoError(t, err)
			assert.Equal(t, algorithm, key.Algorithm())
			first[algorithm] = cmp.Or(first[algorithm], key)
			assert.NoError(t, knows(t, first[algorithm], key))
		})
	}
}
