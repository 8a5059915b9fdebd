//go:build release && linux

package release

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// These tests hold our files for Airflow's chart and compose file to our own programs.
// Airflow's two files are not part of the project, so nothing is rendered or merged here.

// followsTheGuide runs the gateway as the file has it, on report, and then without that line.
func (d deployment) followsTheGuide() {
	require.Contains(d.t, d.args, "-report-only")
	d.holdsATaskToItsGrants(testkit.Key("HS512"))
	d.args = slices.DeleteFunc(d.args, func(arg string) bool { return arg == "-report-only" })
	d.holdsATaskToItsGrants(testkit.Key("HS512"))
}

// showsARealCheck requires that the file's comment gives doctor only flags that it has.
func (d deployment) showsARealCheck(text string) {
	command := regexp.MustCompile(`(?s)tokentool (doctor .*?\\\n.*?)\n`).FindStringSubmatch(text)
	require.NotNil(d.t, command)
	args := strings.Fields(strings.Replace(command[1], "\\\n#", "", 1))
	rig.Run(d.t, d.command(nil, slices.Concat([]string{"/tokentool"}, args, []string{"-h"})...)) // It stops at the last flag, and calls nothing.
}

func TestTheChartsValuesRunTheGateway(t *testing.T) {
	unpacked := Unpack(t)
	first := read(unpacked, "deploy", "helm-values.yaml")
	second := strings.NewReplacer("#tls ", "", "http://{{", "https://{{").Replace(first)
	for step, text := range map[string]string{"plain HTTP": first, "mutual TLS": second} {
		t.Run(step, func(t *testing.T) {
			var values struct {
				Config    map[string]map[string]string
				APIServer struct {
					Args       []string
					Containers []container             `yaml:"extraContainers"`
					Volumes    []struct{ Name string } `yaml:"extraVolumes"`
					Service    struct{ Ports []struct{ Port string } }
				} `yaml:"apiServer"`
			}
			require.NoError(t, yaml.Unmarshal([]byte(text), &values))
			server := values.APIServer
			d := fromPod(t, unpacked, testkit.Key("EdDSA"), server.Containers, append(server.Volumes, struct{ Name string }{"config"})) // The chart adds that one.

			assert.Regexp(t, "^"+d.scheme()+".*-api-server"+d.flag("-addr=")+`\s`, values.Config["core"]["execution_api_server_url"])
			assert.Subset(t, server.Service.Ports, []struct{ Port string }{{d.flag("-addr=:")}, {d.flag("-metrics-addr=:")}})
			assert.Contains(t, server.Args[2], "--apps execution --host 127.0.0.1 --port "+d.flag("-upstream=http://127.0.0.1:")+" &")
			d.showsARealCheck(text)
			d.followsTheGuide()
		})
	}
}

func TestTheComposeOverrideRunsTheGateway(t *testing.T) {
	unpacked := Unpack(t)
	text := read(unpacked, "deploy", "docker-compose.override.yaml")
	var override struct {
		Services map[string]struct {
			Command                    yaml.Node // a list or a line
			Environment                map[string]string
			Volumes, Secrets, Networks []string
		}
	}
	require.NoError(t, yaml.Unmarshal([]byte(text), &override))
	gateway, worker := override.Services["gateway"], override.Services["airflow-worker"]

	d := deployment{image: buildImage(t, unpacked), workers: rig.NewAuthority(t)}
	require.NoError(t, gateway.Command.Decode(&d.args))
	d.args = slices.Concat(d.entrypoint, d.args)
	for name, value := range gateway.Environment {
		d.env = append(d.env, name+"="+regexp.MustCompile(`^\$\{.*}$`).ReplaceAllLiteralString(value, testkit.Secret))
	}
	files := operatorsFiles(d.workers, testkit.Key("EdDSA"))
	d.write("/run/secrets/"+gateway.Secrets[0], files["seal"]["seal.key"], 0o644)
	for name, content := range files["policy"] {
		d.write(filepath.Join(regexp.MustCompile(`:(/.*):ro$`).FindStringSubmatch(gateway.Volumes[0])[1], name), content, 0o644)
	}

	assert.Equal(t, fmt.Sprintf("http://gateway%s/execution/", d.flag("-addr=")), worker.Environment["AIRFLOW__CORE__EXECUTION_API_SERVER_URL"])
	upstream := override.Services[strings.TrimSuffix(d.flag("-upstream=http://"), ":8080")]
	assert.Equal(t, "api-server --apps execution", upstream.Command.Value)
	assert.Equal(t, "api-server --apps core", override.Services["airflow-apiserver"].Command.Value)
	assert.Equal(t, []string{"workers"}, worker.Networks)
	assert.NotContains(t, upstream.Networks, "workers")
	assert.Subset(t, gateway.Networks, []string{"default", "workers"})
	d.showsARealCheck(text)
	d.followsTheGuide()
}
