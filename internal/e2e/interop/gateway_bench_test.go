//go:build interop

package interop

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// BenchmarkRefusingAForgedToken times one client's round trip over a kept-alive
// loopback connection. The token names the right key, so each server has to
// check its signature. Both log as they do by default.
func BenchmarkRefusingAForgedToken(b *testing.B) {
	for _, algorithm := range testkit.Algorithms {
		b.Run(algorithm, func(b *testing.B) {
			key := testkit.Key(algorithm)
			variable := "AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret
			if algorithm != "HS512" {
				variable = publicKeysOnly(b, key)
			}
			airflow, addr := newAirflow(b, variable).startAPIServer(""), rig.FreeAddr(b)
			startGatewayProgram(b, addr, airflow, "", variable)

			genuine := testkit.Sign(key, testkit.Claims(time.Now(), map[string]any{"exp": time.Now().Add(time.Hour).Unix()}))
			other := testkit.Sign(key, testkit.Claims(time.Now(), map[string]any{"sub": testkit.B}))
			forged := strings.TrimSuffix(genuine, testkit.Signature(genuine)) + testkit.Signature(other)

			for _, server := range []struct{ name, url string }{{"gateway", "http://" + addr}, {"airflow", airflow}} {
				b.Run(server.name, func(b *testing.B) {
					require.Equal(b, http.StatusNotFound, variableStatus(b, server.url, genuine), "only the signature is wrong")
					for b.Loop() {
						if status := variableStatus(b, server.url, forged); status != http.StatusForbidden {
							b.Fatalf("a forged token got %d", status)
						}
					}
				})
			}
		})
	}
}

// variableStatus asks for a variable that does not exist.
func variableStatus(b *testing.B, server, token string) int {
	req := testkit.Must(http.NewRequest(http.MethodGet, server+"/execution/variables/absent", nil))
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := http.DefaultClient.Do(req)
	require.NoError(b, err)
	defer resp.Body.Close()
	testkit.Must(io.Copy(io.Discard, resp.Body))
	return resp.StatusCode
}
