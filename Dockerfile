FROM node:22-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:22-slim
COPY --from=build /app/package.json /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
RUN ln -s /app/dist/cli/main.js /usr/local/bin/wakeline && install -d -o node /data
USER node
# Beyond loopback the server wants WAKELINE_TOKEN, or WAKELINE_ALLOW_ANONYMOUS.
ENV WAKELINE_HOST=0.0.0.0 WAKELINE_DATA=/data
VOLUME /data
EXPOSE 7420
HEALTHCHECK CMD ["wakeline", "health", "--pid", "1"]
ENTRYPOINT ["wakeline"]
CMD ["serve"]
