//go:build interop

package interop

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// headerProbes vary the Authorization header around a token that is due for reissue.
func (s probeSigner) headerProbes() (probes []probe) {
	add := func(kind string, forms ...[]string) {
		for _, form := range forms {
			probes = append(probes, probe{kind: kind, name: fmt.Sprintf("%q", form), endpoint: s.endpoint, claims: s.base, authorization: func(now time.Time) (lines []string) {
				for _, line := range form {
					lines = append(lines, strings.ReplaceAll(line, "TOKEN", s.token(now, tokenAge(600, 60))))
				}
				return lines
			}})
		}
	}
	for _, line := range []string{
		"", "Bearer", "Bearer ", "TOKEN", "bearer TOKEN", "BEARER TOKEN", "Bearer TOKEN ", "Bearer\tTOKEN", "BearerTOKEN", "Bearer: TOKEN",
		"Basic TOKEN", "Token TOKEN", `Bearer "TOKEN"`, "Bearer TOKEN x", "Bearer Bearer TOKEN", "Bearer TOKEN, Bearer TOKEN", "Bearer null",
	} {
		add("A form of the header", []string{line})
	}
	add("No header, or several", nil, []string{"Bearer TOKEN", "Bearer x"}, []string{"Bearer x", "Bearer TOKEN"}, []string{"Basic x", "Bearer TOKEN"})
	add("Extra space after `Bearer`, near expiry", []string{"Bearer  TOKEN"}, []string{"Bearer \tTOKEN"})
	return probes
}

func (s probeSigner) bearerProbe(kind, name string, token func(now time.Time) string) probe {
	return probe{kind: kind, name: name, endpoint: s.endpoint, claims: s.base, authorization: func(now time.Time) []string { return []string{"Bearer " + token(now)} }}
}

// encodingProbes damage a good token, or sign JSON that no library would write.
func (s probeSigner) encodingProbes() (probes []probe) {
	damage := func(kind, name string, change func(header, payload, signature string) string) {
		probes = append(probes, s.bearerProbe(kind, name, func(now time.Time) string {
			parts := strings.Split(s.token(now, nil), ".")
			return change(parts[0], parts[1], parts[2])
		}))
	}
	const damaged = "A damaged token"
	damage(damaged, "two parts", func(h, p, _ string) string { return h + "." + p })
	damage(damaged, "four parts", func(h, p, sig string) string { return h + "." + p + "." + sig + "." + sig })
	damage(damaged, "no signature", func(h, p, _ string) string { return h + "." + p + "." })
	damage(damaged, "short signature", func(h, p, sig string) string { return h + "." + p + "." + sig[4:] })
	damage(damaged, "a stray character", func(h, p, sig string) string { return h + "." + p + ".!" + sig })
	damage("A signature with its spare bits set", "spare bits", func(h, p, sig string) string {
		return h + "." + p + "." + sig[:len(sig)-1] + string(sig[len(sig)-1]+1)
	})
	damage(damaged, "another payload", func(h, _, sig string) string {
		return h + "." + base64.RawURLEncoding.EncodeToString([]byte(s.payload(time.Now(), claimChanges{"sub": testkit.B}))) + "." + sig
	})
	damage("A signature padded with `=`", "padded", func(h, p, sig string) string { return h + "." + p + "." + sig + "==" })

	// CLAIMS stands for the members of a good payload.
	payloads := func(kind string, texts ...string) {
		for _, text := range texts {
			probes = append(probes, s.bearerProbe(kind, fmt.Sprintf("%.40q, of %d bytes", text, len(text)), func(now time.Time) string {
				return testkit.SignText(s.key, s.header(), strings.Replace(text, "CLAIMS", strings.Trim(s.payload(now, nil), "{}"), 1))
			}))
		}
	}
	payloads("Odd JSON in the claims", ``, `null`, `[]`, `{}`, ` {CLAIMS} `, `{CLAIMS}x`, `{CLAIMS,}`, `{CLAIMS,"exp":1}`, `{"exp":1,CLAIMS}`,
		`{CLAIMS,"\u0065xp":1}`, `{CLAIMS,"exp":4e9}`, `{CLAIMS,"exp":Infinity}`, "{CLAIMS,\"x\":\"\xff\"}", `{CLAIMS,"x":"`+strings.Repeat("x", 8<<10)+`"}`)
	payloads("Claims with `NaN` or a byte-order mark", `{CLAIMS,"x":NaN}`, "\uFEFF{CLAIMS}")
	payloads("A token over 32 KiB", `{CLAIMS,"x":"`+strings.Repeat("x", 32<<10)+`"}`)
	return probes
}

// signatureProbes vary the token's own header, the algorithm and the key.
func (s probeSigner) signatureProbes() (probes []probe) {
	fill := strings.NewReplacer("ALG", fmt.Sprintf(`"alg":%q`, s.key.Algorithm()), "KID", fmt.Sprintf(`"kid":%q`, s.key.ID()))
	headers := func(kind string, texts ...string) {
		for _, text := range texts {
			probes = append(probes, s.bearerProbe(kind, text, func(now time.Time) string {
				return testkit.SignText(s.key, fill.Replace(text), s.payload(now, nil))
			}))
		}
	}
	headers("A token's header", `{ALG,KID}`, `{ALG}`, `{KID}`, `[]`, `{ALG,"kid":"other"}`, `{ALG,"kid":""}`,
		`{ALG,KID,"typ":"other"}`, `{ALG,KID,"x":1}`, `{"alg":"none",KID}`,
		`{"alg":1,KID}`, `{"alg":"ES256",KID}`, `{"alg":"`+strings.ToLower(s.key.Algorithm())+`",KID}`)
	headers("`kid` that is not a string", `{ALG,"kid":1}`, `{ALG,"kid":null}`)
	headers("`crit` that is empty or names an unknown extension", `{ALG,KID,"crit":["x"],"x":1}`, `{ALG,KID,"crit":[]}`)
	headers("`crit` that names `b64`", `{ALG,KID,"crit":["b64"],"b64":true}`)
	headers("`b64: false` without `crit`", `{ALG,KID,"b64":false}`)
	if s.key.Algorithm() == "RS256" {
		headers("An RSA key's RFC 7638 thumbprint as `kid`", `{ALG,"kid":"`+s.key.Fingerprint()+`"}`)
	}

	sign := func(kind, name string, method jwt.SigningMethod, key any) {
		probes = append(probes, s.bearerProbe(kind, method.Alg()+" with "+name, func(now time.Time) string {
			encode := base64.RawURLEncoding.EncodeToString
			input := encode([]byte(fill.Replace(`{"alg":"`+method.Alg()+`",KID}`))) + "." + encode([]byte(s.payload(now, nil)))
			return input + "." + encode(testkit.Must(method.Sign(input, key)))
		}))
	}
	const other = "Another algorithm or key"
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testkit.Must(x509.MarshalPKIXPublicKey(testkit.RSA().Public()))})
	for _, method := range []jwt.SigningMethod{jwt.SigningMethodHS256, jwt.SigningMethodHS384, jwt.SigningMethodHS512} {
		sign(other, "the test secret", method, []byte(testkit.Secret))
		sign(other, "the RSA public key as a secret", method, public)
		sign(other, "an empty secret", method, []byte{})
	}
	for _, method := range []jwt.SigningMethod{jwt.SigningMethodRS256, jwt.SigningMethodRS384, jwt.SigningMethodPS256} {
		sign(other, "the test RSA key", method, testkit.RSA())
	}
	sign("RS512, when no algorithm is set", "the test RSA key", jwt.SigningMethodRS512, testkit.RSA())
	sign(other, "a stranger's key", jwt.SigningMethodEdDSA, testkit.Ed25519())
	sign(other, "no key", jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType)
	return probes
}
