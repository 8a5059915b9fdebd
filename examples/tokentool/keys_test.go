package main

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestKeygenWritesAPrivateFileThatDoctorFindsNoFaultWith(t *testing.T) {
	for kind, algorithm := range map[string]string{"ed25519": "EdDSA", "rsa": "RS256", "secret": "HS512"} {
		t.Run(kind, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "key")
			said := host{}.output(t, "keygen", "-type", kind, path)
			content := string(must(os.ReadFile(path)))
			assert.NotContains(t, said, content[40:60])
			if runtime.GOOS != "windows" { // Windows has no such modes.
				assert.Equal(t, fs.FileMode(0o600), must(os.Stat(path)).Mode())
			}

			h := host{keyPathIs + path}
			if kind == "secret" {
				h = host{auth + "JWT_SECRET=" + content}
			}
			description, _, _ := strings.Cut(strings.TrimPrefix(said, "Wrote "+path+": "), "\n")
			assert.Contains(t, description, algorithm)
			assert.Contains(t, h.output(t, "doctor", "-strict"), "signs with: "+description)
		})
	}
}

func TestKeygenTellsTheTwoUsesOfASecretApart(t *testing.T) {
	said := host{}.output(t, "keygen", "-type", "secret", filepath.Join(t.TempDir(), "seal.key"))
	assert.Regexp(t, `\nTo seal .* -seal-key\.\nTo sign .* instead, .* jwt_secret_cmd `, said)
}

func TestKeygenNeverOverwrites(t *testing.T) {
	path := write(t, "in use")
	got := host{}.run(t, "", "keygen", path)
	assert.Equal(t, exitFault, got.code)
	assert.Contains(t, got.stderr, "exists")
	assert.Equal(t, "in use", string(must(os.ReadFile(path))))
}

func TestJWKSLetsAnotherHostVerifyButNotSign(t *testing.T) {
	issuer := host{keyPathIs + newKeyFile(t), auth + "JWT_KID=k1"}
	doc := issuer.output(t, "jwks")
	assert.NotContains(t, doc, `"d"`)

	verifier := host{jwksIs + write(t, doc)}
	assert.Equal(t, exitOK, verifier.run(t, issuer.output(t, "mint", "-sub", idA), "inspect").code)
	assert.Contains(t, verifier.output(t, "doctor", "-strict"), `trusts:     EdDSA, kid "k1"`)
	got := verifier.run(t, "", "mint", "-sub", idA)
	assert.Equal(t, exitFault, got.code)
	assert.Contains(t, got.stderr, "only verify")
}

func TestJWKSJoinsPrivateAndPublicFilesForARotation(t *testing.T) {
	old := must(rsa.GenerateKey(rand.Reader, 2048))
	oldPrivate := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(old))})
	oldPublic := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(old.Public()))})
	oldPath, newPath := write(t, string(oldPrivate)), newKeyFile(t)
	verifier := host{jwksIs + write(t, host{}.output(t, "jwks", write(t, string(oldPublic)), newPath))}
	for _, path := range []string{oldPath, newPath} {
		assert.Equal(t, exitOK, verifier.run(t, host{keyPathIs + path}.output(t, "mint", "-sub", idA), "inspect").code)
	}
}

func TestJWKSNeverPublishesASecret(t *testing.T) {
	for _, args := range [][]string{{"jwks"}, {"jwks", write(t, testSecret)}} {
		got := host{withSecret}.run(t, "", args...)
		assert.Equal(t, exitFault, got.code)
		assert.Empty(t, got.stdout)
	}
}

func newRSAFile(t *testing.T) string {
	t.Helper()
	return write(t, string(must(newRSA())))
}

func TestRotationStepsWorkUnderTheConfiguredAlgorithmAndKid(t *testing.T) {
	oldPath, newPath := newRSAFile(t), newRSAFile(t)
	for name, tc := range map[string]struct{ algorithm, oldKid string }{
		"RS512": {"RS512", ""}, "PS256 in a list": {"EdDSA,\nPS256", ""}, "a kid": {"RS512", "k1"}, "defaults": {"GUESS", ""},
	} {
		t.Run(name, func(t *testing.T) {
			algorithm := auth + "JWT_ALGORITHM=" + tc.algorithm
			before, after := host{algorithm, keyPathIs + oldPath, auth + "JWT_KID=" + tc.oldKid}, host{algorithm, keyPathIs + newPath}
			verdicts := func(doc string) (codes []int) {
				for _, signer := range []host{before, after} {
					codes = append(codes, host{algorithm, jwksIs + write(t, doc)}.run(t, signer.output(t, "mint", "-sub", idA), "inspect").code)
				}
				return codes
			}
			assert.Equal(t, []int{exitOK, exitOK}, verdicts(before.output(t, "jwks", oldPath, newPath)))
			assert.Equal(t, []int{exitRefused, exitOK}, verdicts(after.output(t, "jwks", newPath)))
		})
	}
}

func TestJWKSOfFilesNeedsNoOtherKeyAndWarnsOfAnAlgorithmItCannotApply(t *testing.T) {
	path := newRSAFile(t)
	const rs512 = auth + "JWT_ALGORITHM=RS512"
	for name, tc := range map[string]struct {
		host
		algorithm, warning string
	}{
		"no settings":            {host{}, "RS256", ""},
		"only the algorithm":     {host{rs512}, "RS512", ""},
		"keys on another host":   {host{rs512, keyPathIs + path + ".missing", auth + "JWT_SECRET_CMD=no-such-program"}, "RS512", ""},
		"another kind of key":    {host{auth + "JWT_ALGORITHM=EdDSA"}, "RS256", "until jwt_algorithm lists RS256"},
		"settings that are bad":  {host{rs512, auth + "JWT_LEEWAY=soon"}, "RS256", "JWT_LEEWAY"},
		"the secret's algorithm": {host{withSecret, auth + "JWT_ALGORITHM=HS512"}, "RS256", "suits only a secret"},
	} {
		t.Run(name, func(t *testing.T) {
			got := tc.run(t, "", "jwks", path)
			assert.Equal(t, exitOK, got.code)
			assert.Contains(t, got.stdout, `"alg":"`+tc.algorithm+`"`)
			assert.Contains(t, got.stderr, tc.warning)
			assert.Equal(t, tc.warning == "", got.stderr == "", got.stderr)
		})
	}
}
