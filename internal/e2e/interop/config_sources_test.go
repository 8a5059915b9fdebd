//go:build interop

package interop

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/config"
)

// Each setting is put in every pair of the places that can hold it, with a value that names the place.
func TestTheFirstPlaceOfASettingIsTheOneThatAirflowReads(t *testing.T) {
	type place struct {
		section, suffix string
		inFile          bool
	}
	type question struct {
		Section, Key string
		Environ      []string
	}
	var (
		questions []question
		ours      []string
	)
	for _, s := range []struct {
		section, formerSection, key string
		suffixes                    []string
	}{
		{"database", "core", "sql_alchemy_conn", []string{"", "_cmd"}},
		{"api", "webserver", "secret_key", []string{"", "_cmd"}},
		{"core", "workers", "execution_api_server_url", []string{""}},
	} {
		var places []place
		for _, suffix := range s.suffixes {
			for _, section := range []string{s.section, s.formerSection} {
				places = append(places, place{section, suffix, true}, place{section, suffix, false})
			}
		}
		for i, first := range places {
			for _, second := range places[i+1:] {
				c, sections := settingsCase{""}, map[string]string{}
				for _, p := range []place{first, second} {
					value := fmt.Sprintf("sqlite:////%s%s/%t", p.section, p.suffix, p.inFile)
					if p.suffix != "" {
						value = "printf " + value
					}
					if p.inFile {
						sections[p.section] += s.key + p.suffix + " = " + value + "\n"
					} else {
						c = append(c, strings.ToUpper("AIRFLOW__"+p.section+"__"+s.key+p.suffix)+"="+value)
					}
				}
				for section, lines := range sections {
					c[0] += "[" + section + "]\n" + lines
				}

				q := question{s.section, s.key, c.environ(t, []string{"PATH=" + os.Getenv("PATH")})}
				found := testkit.Must(config.Read(config.Options{Environ: q.Environ})).FindSecret(s.section, s.key)
				require.Len(t, found, 2)
				questions, ours = append(questions, q), append(ours, testkit.Must(found[0].Text(t.Context())))
			}
		}
	}

	var theirs []string
	newAirflowOf(t, "3.3.2").script("get_settings.py", questions, &theirs) // Earlier releases know fewer former names.
	assert.Equal(t, theirs, ours)
}
