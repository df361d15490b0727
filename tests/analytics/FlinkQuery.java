import java.nio.charset.StandardCharsets;
import java.util.StringJoiner;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.TableEnvironment;
import org.apache.flink.table.api.TableResult;

/** Runs the statements on standard input in a local Flink, and prints the last one's rows with tabs. */
public class FlinkQuery {
    public static void main(String[] arguments) throws Exception {
        TableEnvironment tables = TableEnvironment.create(EnvironmentSettings.inStreamingMode());
        tables.getConfig().set("parallelism.default", "1").set("restart-strategy.type", "none");
        tables.getConfig().set("rest.bind-address", "127.0.0.1").set("jobmanager.bind-host", "127.0.0.1");
        TableResult result = null;
        for (String statement : new String(System.in.readAllBytes(), StandardCharsets.UTF_8).split(";\n")) {
            result = tables.executeSql(statement);
        }
        result.collect().forEachRemaining(row -> {
            StringJoiner line = new StringJoiner("\t");
            for (int n = 0; n < row.getArity(); n++) {
                line.add(String.valueOf(row.getField(n)));
            }
            System.out.println(line);
        });
        System.exit(0);
    }
}
