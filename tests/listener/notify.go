// Posts a body with Go's own client, over HTTP/1.1 and over HTTP/2 with prior knowledge. It needs Go 1.24.
package main

import (
	"fmt"
	"net/http"
	"os"
	"strings"
)

func main() {
	for _, two := range []bool{false, true} {
		var protocols http.Protocols
		protocols.SetHTTP1(!two)
		protocols.SetUnencryptedHTTP2(two)
		client := http.Client{Transport: &http.Transport{Protocols: &protocols}}
		for n := 0; n < 4; n++ {
			answer, err := client.Post(os.Args[1], "application/json", strings.NewReader(os.Args[2]))
			if err != nil || (answer.ProtoMajor == 2) != two {
				panic(fmt.Sprint(err, answer))
			}
			answer.Body.Close()
			fmt.Println(answer.StatusCode)
		}
	}
}
