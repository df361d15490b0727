import java.net.URI;
import java.net.http.*;

/** Posts a body with Java's own client, which offers `Upgrade: h2c`, with and without `Expect`. */
public class Notify {
    public static void main(String[] arguments) throws Exception {
        for (var expect : new boolean[] {false, true}) {
            var client = HttpClient.newBuilder().proxy(HttpClient.Builder.NO_PROXY).build();
            var request = HttpRequest.newBuilder(URI.create(arguments[0]))
                .header("Content-Type", "application/json")
                .expectContinue(expect)
                .POST(HttpRequest.BodyPublishers.ofString(arguments[1]))
                .build();
            for (int n = 0; n < 4; n++) {
                System.out.println(client.send(request, HttpResponse.BodyHandlers.discarding()).statusCode());
            }
        }
    }
}
